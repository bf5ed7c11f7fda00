"""A test's part in a sample."""

from collections.abc import Mapping

from server.runtime.experiment import Experiment
from server.runtime.loop import Loop
from server.runtime.stages.readings import Readings


def run_test(loop: Loop, readings: Readings, late: float) -> dict[str, float]:
    """Start, advance or end the loop's test, and return the inputs that it wants.

    `late` is by how many seconds its start may have been missed.
    """
    experiment = loop.experiment
    if experiment is None or loop.time < experiment.start:
        return {}
    signal = experiment.signal
    base = loop.own_setpoints() if signal.on_setpoints else readings.values
    if not experiment.begun:
        missed = "there were no samples when it was due" if loop.time > experiment.start + late else None
        obstacle = missed or readings.obstacle(loop.config) or ": ".join(signal.objection(loop.config, base) or ())
        if obstacle:
            loop.end_experiment(obstacle)
            return {}
        loop.recorder.add(experiment.begin(loop.number, base))
        loop.report("experiment", f"test {experiment.id} started", id=experiment.id)
    if obstacle := _obstacle(loop, experiment, base):
        loop.end_experiment(obstacle)
    elif not experiment.advance(loop.config, readings.values, (loop.decision and loop.decision.estimates) or {}):
        loop.end_experiment()
    return {} if loop.experiment is None or signal.on_setpoints else experiment.targets


def _obstacle(loop: Loop, experiment: Experiment, base: Mapping[str, float]) -> str:
    signal = experiment.signal
    if off := sorted(loop.out.intersection([*signal.names, *signal.abort_outside])):
        return f"{', '.join(off)} was switched off, is in manual, or has dropped out"
    if signal.design is not None and not (loop.pilot and loop.pilot.sensor):
        return "the model in Python is no longer active"
    if signal.on_setpoints:
        if changed := [name for name in signal.names if base.get(name) != experiment.base[name]]:
            return f"the set-point of {', '.join(changed)} was changed"
        return ": ".join(signal.objection(loop.config, base) or ())  # a limit may have been moved
    return ""
