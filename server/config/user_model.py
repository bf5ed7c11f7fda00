"""A user's equations, checked against the loop that names them."""

import json
from dataclasses import asdict
from hashlib import sha256

from identification.dataset import IdentificationError, Signals
from identification.user.model import Unknown, UserModel
from identification.user.traced import TIME, Traced
from server.config.fields import unknown
from server.config.schema import LoopConfig
from server.errors import Invalid
from server.user_models.loading import read_equations

FORMAT = "modmpc-user-model"


def reference(file: str, text: str, loop: LoopConfig) -> str:
    """What the database keeps in the model's place. It holds no code, and changes with the file and with `estimate`."""
    unknowns = {name: asdict(each) for name, each in _unknowns(loop).items()}
    digest = sha256(f"{unknowns} {text}".encode()).hexdigest()
    return json.dumps({"format": FORMAT, "file": file, "sha256": digest})


def is_reference(document: str) -> bool:
    return document.startswith(json.dumps({"format": FORMAT})[:-1])


def user_model(file: str, text: str, loop: LoopConfig) -> UserModel:
    """Raises `ModelFault` for what is wrong in the file, and `Invalid`, with the loop's key, where the two disagree."""
    equations = read_equations(file, text)
    from identification.user.survey import survey  # it needs CasADi, which is now known to be there

    traced, unknowns = equations.traced, _unknowns(loop)
    _check(traced, loop, unknowns)
    measured = tuple(name for name in loop.dv if name in traced.constants)
    signals = Signals(tuple(loop.cv), tuple(loop.mv), measured, loop.sample_time)
    try:
        return survey(equations, signals, {name: (mv.min, mv.max) for name, mv in loop.mv.items()}, unknowns)
    except IdentificationError as error:
        raise Invalid(f"{file}: {error}", "model") from None


def _unknowns(loop: LoopConfig) -> dict[str, Unknown]:
    return {name: Unknown(**given.model_dump(exclude_none=True)) for name, given in loop.estimate.items()}


def _check(traced: Traced, loop: LoopConfig, unknowns: dict[str, Unknown]) -> None:
    free = [name for name in (*traced.states, *traced.constants) if name not in loop.mv | loop.dv]
    for kind, known, what in (
        ("cv", traced.outputs, "output"),
        ("mv", traced.inputs, "input"),
        ("estimate", free, "state, parameter or unmeasured disturbance"),
    ):
        for name in getattr(loop, kind):
            if name not in known:
                raise Invalid(unknown(f"{what} in {traced.file}", name, known), f"{kind}.{name}")
    for name in traced.inputs.keys() - loop.mv.keys() - loop.dv.keys():
        raise Invalid(f"the model reads {name}, so the loop needs it as an mv or a dv", f"mv.{name}")
    for name, given in unknowns.items():
        low, high = traced.ranges.get(name, (given.min, given.max))
        starts = traced.states.get(name) or [traced.constants[name]]
        for start in starts if given.start is None else [given.start]:
            if not max(low, given.min) <= start <= min(high, given.max):
                raise Invalid(f"{start:g} is outside its bounds", f"estimate.{name}.start")
    if TIME in loop.dv and loop.dv[TIME].tau_d:
        raise Invalid("is the model's clock, and takes no filter", f"dv.{TIME}.tau_d")
