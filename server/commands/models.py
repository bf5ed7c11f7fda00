"""Fitting models from the log, comparing them, and switching between them."""

import asyncio
import json
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field

from db.history import Span
from db.records import Change, ModelRecord
from identification.dataset import IdentificationError, Signals
from identification.ml.model import Learner
from identification.models.local_regression import Criterion, Kernel
from identification.options import FitOptions, Method
from identification.transforms import TransformName
from server.commands import fit_process
from server.config.fields import Duration, Moment, Serial, Table
from server.config.model_source import ModelSource, stored_model
from server.config.schema import LoopConfig
from server.config.user_model import is_reference
from server.errors import Conflict, Invalid, Missing
from server.runtime.loop import Loop
from server.runtime.stages.pilot import Pilot, build_controller

MODEL_PATH = ("model",)


class Slice(Table):
    start: Moment
    end: Moment


class Samples(Table):
    """Which logged samples: a test's, or a period's. By default the last finished test's, or else the newest."""

    experiment: Serial | None = None
    start: Moment | None = None
    end: Moment | None = None
    exclude: Annotated[list[Slice], Field(max_length=100)] = []


class FitRequest(Samples):
    """Whatever is left out is chosen from the data."""

    activate: bool = False
    method: Method = "auto"
    output_order: int | None = None
    input_order: int | None = None
    dead_time: dict[str, int] = {}
    smoothing: float | None = None
    degree: int | None = None
    neighbours: Annotated[list[Serial], Field(min_length=2, max_length=2)] | None = None
    ridge: float | None = None
    kernel: Kernel = FitOptions.kernel
    criterion: Criterion = FitOptions.criterion
    order: int | None = None
    window: int | None = None
    disturbance_model: Annotated[str, Field(max_length=2000)] = FitOptions.disturbance_model
    learner: Learner | None = None
    trials: int = FitOptions.trials
    time_budget: Duration = FitOptions.time_budget
    integrating: Annotated[list[Annotated[str, Field(max_length=100)]], Field(max_length=100)] | None = None
    transforms: dict[str, TransformName] | None = None  # by default the configuration's

    def options(self, config: LoopConfig) -> FitOptions:
        given = self.model_dump(exclude={"activate", *Samples.model_fields})
        given["neighbours"] = self.neighbours and tuple(self.neighbours)
        given["integrating"] = None if self.integrating is None else tuple(self.integrating)
        given["transforms"] = config.transforms if self.transforms is None else self.transforms
        return FitOptions(**given)


async def fit_model(loop: Loop, request: FitRequest) -> ModelRecord:
    config = loop.config
    signals = Signals(tuple(config.cv), tuple(config.mv), tuple(config.dv), config.sample_time)
    span = await _span(loop, request)
    document, summary = await compute(loop, span, fit_process.fit, signals, request.options(config))
    summary["last_sample"] = loop.number if span.last is None else span.last
    event = loop.event("model", f"a model was fitted from {summary['rows']} samples", fit=summary["fit"])
    record = await loop.query(loop.store.add_model, document, summary, event)
    loop.announce(event)
    if request.activate:
        await activate(loop, record.id)
    return record


async def upload_model(loop: Loop, document: dict[str, Any]) -> ModelRecord:
    """A typed bank or a model file. It is checked against the loop and stored, but not activated."""

    def checked(config: LoopConfig) -> ModelSource:
        source = ModelSource.of(json.dumps(document), config)
        build_controller(source.model, config)
        return source

    source = await asyncio.to_thread(checked, loop.config)
    event = loop.event("model", "a model was uploaded")
    record = await loop.query(loop.store.add_model, source.document, source.summary, event)
    loop.announce(event)
    return record


async def score_model(loop: Loop, number: int, samples: Samples) -> dict[str, Any]:
    return await compute(loop, await _span(loop, samples), fit_process.score, await fitted_document(loop, number))


async def report(loop: Loop, number: int) -> str:
    return await compute(loop, await _span(loop, Samples()), fit_process.report, await fitted_document(loop, number))


async def model_document(loop: Loop, number: int) -> str:
    document = await loop.query(loop.store.model_document, number)
    if document is None:
        raise Missing(f"the loop has no model {number}")
    return document


async def fitted_document(loop: Loop, number: int) -> str:
    document = await model_document(loop, number)
    if is_reference(document):
        raise Conflict(f"model {number} is a Python file. Its filter adapts it, and the loop's health shows its match")
    return document


async def activate(loop: Loop, number: int, replacing: int | None = None) -> None:
    """Also in `auto`: the new controller first follows the recent samples, so it takes over without a bump."""
    async with loop.commanding:
        document, recent, config = await model_document(loop, number), loop.recent.copy(), loop.config

        def prepare() -> Pilot:
            pilot = Pilot(number, stored_model(document, config, loop.file_model), config)
            pilot.follow(recent)
            return pilot

        try:
            pilot = await asyncio.to_thread(prepare)
        except Invalid as error:
            raise Conflict(f"model {number} does not suit the loop: {error}") from None
        old = loop.pilot.model_id if loop.pilot else None
        if replacing not in (None, old):
            raise Conflict(f"model {old} was activated meanwhile")
        change = Change(loop.name, MODEL_PATH, old, number, loop.file_model and loop.file_model.digest)
        await loop.commit(loop.event("model", f"model {number} is active", old=old, new=number), change)
        loop.pilot, loop.model_problem = pilot, None
        loop.learn_from = await loop.query(learn_from, loop, number, number < (old or 0))


def learn_from(loop: Loop, number: int, rolled_back: bool = False) -> int:
    """Where a model's own data end. After a roll-back, learning must not repeat what the user has just refused."""
    last = next(record.summary.get("last_sample") for record in loop.store.models() if record.id == number)
    return loop.number if rolled_back or not isinstance(last, int) else min(last, loop.number)


async def compute(loop: Loop, span: Span, job: Callable[..., Any], *arguments: object) -> Any:
    if loop.fitting is not None:
        raise Conflict(f"the loop is busy with another model ({loop.fitting})")
    loop.fitting = "reading the log"
    try:
        source = fit_process.Source(loop.store.url, loop.name, span, loop.config.sample_time)
        work = fit_process.in_process(job, source, *arguments, progress=lambda text: setattr(loop, "fitting", text))
        loop.fit_task = task = asyncio.create_task(work)
        await asyncio.wait([task])
        if task.cancelled():
            raise Conflict("the server is stopping")
        return task.result()
    except IdentificationError as error:
        raise Invalid.parse(error) from None
    finally:
        loop.fitting = loop.fit_task = None


async def _span(loop: Loop, samples: Samples) -> Span:
    tests = await loop.query(loop.store.experiments)
    if samples.experiment is not None:
        test = next((test for test in tests if test.id == samples.experiment), None)
        if test is None or test.first_sample is None:
            raise Invalid(f"no test {samples.experiment} has run", "experiment")
    elif samples.start is None and samples.end is None:
        test = next((test for test in reversed(tests) if test.state == "finished"), None)
    else:
        test = None
    first, last = (test.first_sample, test.last_sample) if test else (None, None)
    return Span(samples.start, samples.end, first, last, tuple((part.start, part.end) for part in samples.exclude))
