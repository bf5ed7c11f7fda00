"""The `modmpc` command, in processes of its own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.forking import Forked
from tests.rig import until

ROOT = Path(__file__).parents[1]


def toml(document, path=()):
    lines = [f"[{'.'.join(map(json.dumps, path))}]"] if path else []
    lines += [f"{key} = {json.dumps(value)}" for key, value in document.items() if not isinstance(value, dict)]
    tables = [toml(value, (*path, key)) for key, value in document.items() if isinstance(value, dict)]
    return "\n".join(lines + tables) + "\n"


class Commands:
    def __init__(self, folder):
        self.folder, self._started, self._logs = folder, [], TemporaryDirectory()

    def run(self, *arguments, program=None, **environment):
        """With a `program`, or a setting of Python's own, it gets a fresh interpreter."""
        if program or any(name.startswith("PYTHON") for name in environment):
            command = [*(program or (sys.executable, "-m", "modmpc")), *map(str, arguments)]
            result = subprocess.run(
                command, cwd=self.folder, env=os.environ | environment, capture_output=True, text=True, timeout=400
            )
        else:
            process, *logs = self._fork(arguments, environment)
            result = subprocess.CompletedProcess(arguments, process.wait(400), *(log.read_text() for log in logs))
        assert "Traceback" not in result.stderr, result.stderr
        return result

    def start(self, *arguments, ready=r"(?:https?|opc\.tcp)://[\d.]+:\d+", **environment):
        """The process, once its output matches `ready`. `address` is that match, and `log` its output."""
        process, log, errors = self._fork(arguments, environment)
        process.log = lambda: log.read_text() + errors.read_text()

        def is_ready():
            assert process.poll() is None, process.log()
            return re.search(ready, log.read_text())

        process.address = until(is_ready)[0]
        return process

    def _fork(self, arguments, environment):
        logs = [Path(self._logs.name) / f"{len(self._started)}.{kind}" for kind in ("out", "err")]
        for log in logs:
            log.touch()
        self._started.append(Forked(list(map(str, arguments)), self.folder, os.environ | environment, *logs))
        return self._started[-1], *logs

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
        self._logs.cleanup()
