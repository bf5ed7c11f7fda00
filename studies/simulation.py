"""`modmpc simulate`: a configuration's loop, offline, against its own model or a simulated plant."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, isclose
from pathlib import Path

from sqlalchemy.exc import SQLAlchemyError

from db.engine import cause, connect, is_absent
from db.store import Store
from identification import modelfile
from identification.dataset import SAME_SAMPLE_TIME
from identification.models.model import Model
from plant_sim.catalogue import PROCESSES
from plant_sim.process import Process
from server.commands.models import MODEL_PATH
from server.commands.restore import read_model
from server.config.fields import printable, unknown
from server.config.load import Site
from server.config.overrides import overridden, split
from server.config.patch import flatten, patched
from server.config.schema import LoopConfig
from server.errors import Invalid
from server.offline import steps as stepping
from server.offline.comparison import Comparison
from server.offline.model_plant import ModelPlant
from server.offline.run import Plant
from server.offline.steps import Step
from server.runtime.stages.pilot import build_controller
from studies.results import Progress, Results
from studies.runs import ProcessPlant


@dataclass(frozen=True)
class Request:
    """The command's options, as text."""

    loop: str | None
    plant: str | None
    model: Path | None
    compare: Sequence[str]
    steps: Sequence[str]
    start: Sequence[str]
    duration: float | None
    preview: bool
    noise: float
    seed: int


def simulate(site: Site, request: Request, progress: Progress) -> Results:
    name, config = site.loop(request.loop)
    model = _model(site, name, config, request.model)
    configs = {config.controller: config} | {text: _variant(config, model, text) for text in request.compare}
    process = None if request.plant is None else _process(request.plant, config)
    start = {step.name: step.value for step in map(Step.parse, request.start)}
    for key in start.keys() - {*config.mv, *config.dv}:
        raise Invalid(unknown("mv or dv", key, [*config.mv, *config.dv]), "--start")
    if process is not None and start:
        raise Invalid("a simulated plant starts at its own steady state", "--start")
    steps = [Step.parse(text) for text in request.steps]
    others = [v.name for v in process.drivers if v.name not in config.variables] if process else []
    stepping.check_steps(config, steps, others)

    def plant(samples: int = 1) -> Plant:
        if process is not None:
            names = [driver.name for driver in process.drivers]
            drivers = stepping.table(names, process.nominal, steps, samples, config.sample_time)
            return ProcessPlant(process, drivers, request.noise, request.seed, (config.cv, config.mv, config.dv))
        if model is None:
            raise Invalid("the loop has no model to stand in for the plant; give --model or --plant")
        return ModelPlant(model, config, start, request.noise, request.seed)

    if not steps and model is not None:
        steps = stepping.one_of_each(model, config, plant())
    duration = request.duration or max((step.time for step in steps), default=0) + stepping.dwell(model, config)
    samples = max(ceil(duration / config.sample_time), 2)
    script = stepping.script(config, plant(), steps, samples, request.preview)
    comparison = Comparison.of(configs, model, lambda: plant(samples), script, progress)
    against = f"the simulated {request.plant}" if process else "its own model, so the model's errors do not show"
    listed = ", ".join(f"{step.name}={step.value:g}@{step.time:g}" for step in steps) or "none"
    return Results(
        [comparison.table()],
        {"loop": name, "samples": samples, "steps": [vars(step) for step in steps], "runs": comparison.figures()},
        title=f"Simulation of {name}",
        notes=[f"{samples} samples against {against}. Steps, with times in seconds: {listed}."],
        plots=[comparison.plot()],
    )


def _variant(config: LoopConfig, model: Model | None, text: str) -> LoopConfig:
    try:
        variant = patched(config, flatten(config, overridden({}, split(text))))
        build_controller(model, variant)
    except Invalid as error:
        raise Invalid(str(error), f"--compare {printable(text)}") from None
    return variant


def _process(name: str, config: LoopConfig) -> Process:
    if name not in PROCESSES:
        raise Invalid(unknown("plant", name, PROCESSES), "--plant")
    process = PROCESSES[name]
    for kind, known in (("cv", process.outputs), ("mv", process.inputs), ("dv", process.drivers)):
        names = [variable.name for variable in known]
        for variable in getattr(config, kind):
            if variable not in names:
                raise Invalid(f"{kind}.{variable}: {unknown(f'variable in {name}', variable, names)}", "--plant")
    if not isclose(process.sample_time, config.sample_time, rel_tol=SAME_SAMPLE_TIME):
        raise Invalid(f"{name} is sampled every {process.sample_time:g} s, and the loop is not", "--plant")
    return process


def _model(site: Site, name: str, config: LoopConfig, path: Path | None) -> Model | None:
    """The one given, else the configuration's, else the one that is active in the database."""
    named = config if path is None else config.model_copy(update={"model": str(path.resolve())})
    if source := read_model(name, named, site.folder):
        return source.model
    url = site.database
    if is_absent(url):
        return None
    try:
        store = Store(connect(url), name)
        active = store.latest_changes().get(MODEL_PATH)
        document = active and store.model_document(active.new)
    except SQLAlchemyError as error:
        raise Invalid(cause(error), "server.database") from None
    return modelfile.loads(document)[0] if document else None
