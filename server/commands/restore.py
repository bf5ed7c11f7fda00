"""Starting a loop from its configuration file and from what was stored. The later edit of a key wins."""

import time
from pathlib import Path

import numpy as np

from controllers.nonlinear.estimate import Estimated
from db.files.textfile import FileError, read_text
from db.history import Page
from db.records import Change, ExperimentUpdate, ScheduleUpdate
from identification.dataset import IdentificationError
from server.commands.laboratory import restore_results
from server.commands.models import MODEL_PATH, learn_from
from server.config.model_source import ModelSource, stored_model
from server.config.patch import patched, value_at
from server.config.schema import LoopConfig, is_user_model
from server.errors import Invalid
from server.runtime.loop import Loop
from server.runtime.stages.pilot import Pilot, build_controller


def read_model(name: str, config: LoopConfig, folder: Path) -> ModelSource | None:
    """The model that the configuration names, checked against the loop.

    A fault inside a user's file is returned and not raised, since it must not keep the other loops from starting.
    """
    if config.model is None:
        return None
    try:
        text = read_text(folder / config.model)
        try:
            source = None if is_user_model(config.model) else ModelSource.of(text, config)
        except Invalid as error:
            raise Invalid(f"{config.model}: {error}", "model") from None
        source = source or ModelSource.of_code(config.model, text, config)
        if source.model is not None:
            build_controller(source.model, config)
    except FileError as error:
        raise Invalid(str(error), f"loops.{name}.model") from None
    except Invalid as error:
        raise Invalid(error.reason, f"loops.{name}.{error.field or 'model'}") from None
    return source


def restore(loop: Loop, source: ModelSource | None) -> None:
    stored = loop.store.latest_changes()
    model = stored.pop(MODEL_PATH, None)
    _restore_settings(loop, list(stored.values()))
    _restore_model(loop, model, source)
    restore_results(loop)
    for test in loop.store.experiments():
        if test.state in ("scheduled", "running", "paused"):
            last = None if test.first_sample is None else loop.number
            loop.recorder.add(ExperimentUpdate(test.id, "aborted", "the server restarted", test.first_sample, last))
    config = loop.config
    for entry in list(loop.schedule.entries):
        cv = config.cv.get(entry.variable)
        if cv.objection(entry.value) if cv else entry.variable not in config.dv:
            loop.schedule.remove([entry])
            loop.recorder.add(ScheduleUpdate(entry.id, "cancelled"))
            loop.report("schedule", f"entry {entry.id} no longer suits the configuration, and is cancelled", "warning")


def restore_resumption(loop: Loop) -> None:
    """After a crash in `auto`, as opposed to a stop, the last event of the mode still says `auto`."""
    latest, events = loop.history.latest(), loop.history.events(Page(1, newest_first=True), "mode")
    if latest and latest.mode == "auto" and events and events[0][1].details["new"] == "auto":
        gap = time.time() - latest.details.get("clock", 0)
        if 0 <= gap < loop.config.resume_within:
            setpoints = latest.details["setpoint"]
            held = {n: setpoints[n] for n, cv in loop.config.cv.items() if cv.setpoint is None and n in setpoints}
            loop.resumption = time.monotonic() + loop.config.resume_within - gap, held
        loop.mode_reason = "the server ended without handing the plant back"
        loop.report("mode", f"left auto: {loop.mode_reason}", "error", old="auto", new="monitor")


def _restore_settings(loop: Loop, stored: list[Change]) -> None:
    kept = []
    for change in stored:
        try:
            in_file = value_at(loop.file, change.path)
        except KeyError:
            continue  # the variable is gone
        if in_file != change.file:
            _give_way(loop, change, "the file was edited since")
        elif change.new != in_file:
            kept.append(change)
    # An edit of one key can contradict a stored value of its neighbour, so each variable is taken whole.
    for table in dict.fromkeys(change.path[:-1] for change in kept):
        group = [change for change in kept if change.path[:-1] == table]
        try:
            loop.config = patched(loop.config, {change.path: change.new for change in group})
        except Invalid as error:
            for change in group:
                _give_way(loop, change, str(error))


def _give_way(loop: Loop, change: Change, why: str) -> None:
    """Recorded, so that the stored value does not return if the file is edited back."""
    in_file = value_at(loop.file, change.path)
    loop.recorder.add(Change(loop.name, change.path, change.new, in_file, in_file))
    if change.new not in (change.file, in_file):
        key = ".".join(change.path)
        loop.report("tuning", f"{key}: the file's {in_file} replaces the stored {change.new}: {why}", "warning")


def _restore_model(loop: Loop, stored: Change | None, source: ModelSource | None) -> None:
    loop.file_model = source
    loop.pilot = Pilot.without_model(loop.config)
    number = old = stored.new if stored else None
    if source is not None and (stored is None or stored.file != source.digest):
        summary = source.summary | {"file": loop.file.model}
        event = loop.event("model", f"the model in {loop.file.model} is active")
        number = loop.store.add_model(source.document, summary, event).id
        loop.store.save([Change(loop.name, MODEL_PATH, old, number, source.digest)])
    if number is not None:
        try:
            model = stored_model(loop.store.model_document(number) or "", loop.config, source)
            loop.pilot = Pilot(number, model, loop.config)
            loop.learn_from = learn_from(loop, number, stored is not None and number < (stored.old or 0))
        except (Invalid, IdentificationError) as error:
            loop.model_problem = f"model {number} cannot be used, so the loop has none: {error}"
            loop.report("model", loop.model_problem, "error")
    latest, sensor = loop.history.latest(), loop.pilot and loop.pilot.sensor
    if sensor and latest and latest.details.get("model") == number:
        values, sds = (latest.details.get(key, {}) for key in ("estimates", "uncertainty"))
        sensor.resume({name: Estimated(np.array([value]), np.array([sds[name]])) for name, value in values.items()})
