PYTHON ?= $(shell command -v python3.11 || command -v python3)
MARKS = not long
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --constraint requirements.lock --editable

.PHONY: demo test test-all lint bench lock

# The demos on a model in Python, and that of a learnt one, need extras.
demo: .venv/installed$(if $(filter nonlinear ml-nmpc linearized minimum-time optimal-experiment,$(ARGS)),-all)
	@$(BIN)/modmpc demo $(ARGS)

test: .venv/installed-dev $(if $(shell command -v npm),tests/peer/node_modules)
	$(BIN)/pytest --numprocesses 4 --dist worksteal -m "$(MARKS)" $(ARGS)

test-all: MARKS =
test-all: test

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-bench
	$(BIN)/modmpc study speed
	$(BIN)/modmpc study multi-model
	$(BIN)/modmpc study ml-nmpc
	$(BIN)/modmpc study linearized
	$(BIN)/modmpc study large
	$(BIN)/modmpc study console
	$(BIN)/modmpc study files
	$(BIN)/modmpc study endurance
	$(BIN)/modmpc study site
	$(BIN)/modmpc study failover

# Records the versions in .venv. To take newer ones, upgrade them there and run the tests first.
lock:
	$(BIN)/python -m pip list --format freeze --exclude modmpc --exclude pip --exclude setuptools > requirements.lock

tests/peer/node_modules: tests/peer/package-lock.json
	cd tests/peer && npm ci --no-audit --no-fund --ignore-scripts
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing modmpc into .venv"
	@$(INSTALL) .
	@touch $@

# The import compiles the kernels once, where the tests' processes would all do so at the same time.
.venv/installed-%: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing modmpc and its $* tools into .venv"
	@$(INSTALL) '.[$*]'
	@$(BIN)/python -c "import controllers.registry"
	@touch $@
