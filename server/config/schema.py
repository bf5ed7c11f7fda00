"""Every key of the configuration file. `docs/configuration.md` explains them."""

import re
from dataclasses import fields
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from controllers.monitor import MISMATCH_LIMIT
from controllers.registry import CONTROLLERS
from controllers.tuning import (
    MAX_HORIZON,
    MAX_MOVES,
    Criterion,
    CvTuning,
    DvTuning,
    EstimatorName,
    FilterType,
    Formulation,
    MvTuning,
    Prediction,
    SolverName,
    Tuning,
    Upsets,
    Weighting,
)
from identification.transforms import TransformName
from server.config.fields import Duration, Number, Positive, Table, Weight, unknown, wrong
from server.config.security import Security, User
from server.link.address import Address

TIMEOUT = 2.0  # seconds for the plant to answer
RESERVED_NAMES = ("time", "sample", "mode")  # columns of the history
LOOP_TUNING = (
    "horizon",
    "moves",
    "blocks",
    "prediction",
    "solver",
    "formulation",
    "weighting",
    "upsets",
    "estimator",
    "criterion",
    "batch_time",
)
T = TypeVar("T", CvTuning, MvTuning, DvTuning)


def _node(text: str) -> str:
    Address.parse(text)
    return text


def check_endpoint(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme != "opc.tcp" or not parts.hostname or parts.port == 0:
        raise ValueError("must look like opc.tcp://HOST:4840")
    if parts.username or parts.password:
        raise ValueError("must hold no user name or password, because it appears in logs and replies")
    return text


def _address(text: str) -> str:
    parts = urlsplit(text)
    if (
        parts.scheme not in ("http", "https")
        or not parts.hostname
        or parts.port == 0
        or parts.username
        or parts.path.strip("/")
        or parts.query
    ):
        raise ValueError("must look like http://HOST:8000")
    return f"{parts.scheme}://{parts.netloc}"


def plain_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise ValueError("this name may have up to 64 letters, digits, dots, dashes and underscores")
    return name


def is_user_model(name: str | None) -> bool:
    return name is not None and name.lower().endswith(".py")


def _variable_name(name: str) -> str:
    if not 0 < len(name) <= 100 or not name.isprintable() or name != name.strip():
        raise ValueError("a variable's name has 1 to 100 printable characters, and no space at either end")
    if name[0] in "=+-@":
        raise ValueError(f"a name that starts with {name[0]} would be a formula in a spreadsheet")
    if name in RESERVED_NAMES:
        raise ValueError(f"{name!r} is a column of the history; choose another name")
    return name


def _controller(name: str) -> str:
    if name not in CONTROLLERS:
        raise ValueError(unknown("controller", name, CONTROLLERS))
    return name


def _setpoint(value: object) -> object:
    if value not in (None, "none") and not (type(value) in (int, float) and abs(value) <= 1e15):  # type: ignore[arg-type]
        raise ValueError('must be a finite number, or "none" for a variable that only has limits')
    return value


Node = Annotated[str, AfterValidator(_node)]
Name = Annotated[str, AfterValidator(_variable_name)]
Rank = Annotated[int, Field(ge=1, le=1000)]
Blocks = Annotated[list[Annotated[int, Field(ge=1, le=MAX_HORIZON)]], Field(min_length=1, max_length=MAX_MOVES)]
Setpoint = Annotated[float | Literal["none"] | None, BeforeValidator(_setpoint)]


class Variable(Table):
    node: Node | None = None
    unit: str = ""
    enabled: bool = True
    critical: bool = False
    transform: TransformName | None = None
    valid: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None

    @model_validator(mode="after")
    def _ranges_are_in_order(self) -> Self:
        if (self.node is None) != (getattr(self, "measured_by", None) == "laboratory"):
            raise wrong(
                "node", "is required" if self.node is None else "a laboratory's results come over REST, so it has none"
            )
        if self.valid and self.valid[0] >= self.valid[1]:
            raise wrong("valid", "give the low end and then the high end")
        low, high = getattr(self, "min", None), getattr(self, "max", None)
        if low is not None and high is not None and high < low:
            raise ValueError(f"max ({high:g}) is below min ({low:g})")
        return self

    def _tuning(self, kind: type[T]) -> T:
        values = {field.name: getattr(self, field.name) for field in fields(kind)}
        return kind(**{name: value for name, value in values.items() if value is not None})


class Measurement(Variable):
    frozen_after: Annotated[Duration, Field(gt=0)] | None = None
    max_jump: Positive | None = None
    bad_samples: Annotated[int, Field(ge=0, le=100_000)] | None = None


class Cv(Measurement):
    setpoint: Setpoint = None
    tau_r: Duration | None = None
    tau_u: Duration | None = None
    type_r: FilterType = 1
    type_u: FilterType = 1
    weight: Weight = CvTuning.weight
    min: Number | None = None
    max: Number | None = None
    rank: Rank | None = None
    setpoint_rank: Rank | None = None
    cost: Number | None = None
    measured_by: Literal["sensor", "analyser", "laboratory"] = "sensor"
    delay: Duration = 0.0
    end_point: Number | None = None
    paired_with: Name | None = None
    gain: Number | None = None
    integral_time: Annotated[Duration, Field(gt=0)] | None = None
    derivative_time: Duration | None = None

    @property
    def zone(self) -> bool:
        return self.setpoint == "none"

    @property
    def slow(self) -> bool:
        return self.measured_by != "sensor"

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if self.delay and self.measured_by != "analyser":
            raise wrong("delay", 'goes with measured_by = "analyser"; a dead time of the plant belongs in the model')
        if self.cost and not self.zone:
            raise wrong("cost", 'needs setpoint = "none", since a set-point would leave it nothing to gain')
        return self

    @model_validator(mode="after")
    def _a_typed_pid_is_whole(self) -> Self:
        if self.gain == 0:
            raise wrong("gain", "must not be 0. It is positive if raising the mv raises this variable")
        if self.gain is not None and self.integral_time is None:
            raise wrong("integral_time", "is required with a gain")
        return self

    @model_validator(mode="after")
    def _a_zone_has_a_limit(self) -> Self:
        if self.setpoint == "none" and self.min is None and self.max is None:
            raise wrong("setpoint", '"none" needs a min or a max, or nothing would hold this variable')
        return self

    def objection(self, setpoint: object) -> str | None:
        """Why that may not be made the set-point. A limit may later be moved past it, and then wins."""
        low, high = self.valid or (None, None)
        if isinstance(setpoint, int | float):
            for name, limit, sign in (
                ("below min", self.min, -1),
                ("above max", self.max, 1),
                ("below the valid range", low, -1),
                ("above the valid range", high, 1),
            ):
                if limit is not None and sign * (setpoint - limit) > 0:
                    return f"{setpoint:g} is {name} ({limit:g})"
        return None


class Mv(Variable):
    readback: Node | None = None
    at_high: Node | None = None
    at_low: Node | None = None
    manual: Node | None = None
    min: Number
    max: Number
    max_move: Positive | None = None
    move_weight: Weight = MvTuning.move_weight
    target: Number | None = None
    target_weight: Weight = MvTuning.target_weight
    cost: Number | None = None

    @model_validator(mode="after")
    def _target_is_within_limits(self) -> Self:
        if self.target is not None and not self.min <= self.target <= self.max:
            raise wrong("target", f"{self.target:g} is outside min and max ({self.min:g} to {self.max:g})")
        if self.target is not None and self.cost:
            raise wrong("cost", "an input has a target or a cost, and not both")
        return self


class Dv(Measurement):
    tau_d: Duration = DvTuning.tau_d
    type_d: FilterType = 1


class Estimation(Table):
    """Of a state or a constant in a user's model."""

    start: Number | None = None
    uncertainty: Annotated[float, Field(ge=0, le=1e15)] | None = None
    drift: Annotated[float, Field(ge=0, le=1e15)] | None = None
    min: Number | None = None
    max: Number | None = None


class Handshake(Table):
    trigger: Node | None = None
    heartbeat: Node | None = None
    permit: Node | None = None
    active: Node | None = None


class LoopConfig(Table):
    endpoint: Annotated[str, AfterValidator(check_endpoint)]
    sample_time: Annotated[Duration, Field(ge=0.01)]
    controller: Annotated[str, AfterValidator(_controller)] = "3dof"
    model: str | None = None
    horizon: Annotated[int, Field(ge=1, le=MAX_HORIZON)] | None = None
    moves: Annotated[int, Field(ge=1, le=MAX_MOVES)] | None = None
    blocks: Blocks | None = None
    prediction: Prediction = "trajectory"
    solver: SolverName = "osqp"
    formulation: Formulation = "mmpc"
    weighting: Weighting | None = None
    upsets: Upsets = "output"
    estimator: EstimatorName = "kalman"
    criterion: Criterion = "tracking"
    batch_time: Annotated[Duration, Field(gt=0)] | None = None
    time_budget: Annotated[Duration, Field(gt=0)] | None = None
    learning: Literal["off", "propose", "auto"] = "off"
    learn_every: Annotated[Duration, Field(gt=0)] | None = None
    mismatch_limit: Positive = MISMATCH_LIMIT
    cv: Annotated[dict[Name, Cv], Field(min_length=1)]
    mv: Annotated[dict[Name, Mv], Field(min_length=1)]
    dv: dict[Name, Dv] = {}
    estimate: dict[Name, Estimation] = {}
    handshake: Handshake = Handshake()
    security: Security | None = None
    timeout: Annotated[Duration, Field(ge=0.05, le=60)] = TIMEOUT
    bad_samples: Annotated[int, Field(ge=0, le=1000)] = 3
    resume_within: Annotated[Duration, Field(le=3600)] = 0.0
    keep_samples: Annotated[Duration, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        names = [*self.cv, *self.mv, *self.dv]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"{name} is named twice; each variable is one of cv, mv and dv")
        if self.horizon and self.moves and self.moves > self.horizon:
            raise wrong("moves", f"{self.moves} is more than the horizon of {self.horizon}")
        if self.blocks and self.moves not in (None, len(self.blocks)):
            raise wrong("moves", f"is {self.moves}, but blocks has {len(self.blocks)}; give one of the two")
        if self.estimate and not is_user_model(self.model):
            raise wrong("estimate", "needs a model in Python; name its file as `model`")
        paired: dict[str, str] = {}
        for name, cv in self.cv.items():
            if cv.paired_with is not None and cv.paired_with not in self.mv:
                raise wrong(f"cv.{name}.paired_with", unknown("mv", cv.paired_with, self.mv))
            if cv.paired_with is not None and paired.setdefault(cv.paired_with, name) != name:
                raise wrong(
                    f"cv.{name}.paired_with", f"{cv.paired_with} is already paired with {paired[cv.paired_with]}"
                )
        written = {Address.parse(node): key for key, node in self.written_nodes.items()}
        for key, node in (self.written_nodes | self.read_nodes).items():
            writer = written.get(Address.parse(node), key)
            if writer != key and writer != key.removesuffix("readback") + "node":
                raise wrong(key, f"is the node that {writer} writes")
        return self

    @property
    def variables(self) -> dict[str, Variable]:
        return {**self.cv, **self.mv, **self.dv}

    @property
    def transforms(self) -> dict[str, str]:
        return {name: variable.transform for name, variable in self.variables.items() if variable.transform}

    @property
    def written_nodes(self) -> dict[str, str]:
        """By key, such as `mv.Tj.node`."""
        nodes: dict[str, str | None] = {f"mv.{name}.node": mv.node for name, mv in self.mv.items()}
        nodes |= {"handshake.heartbeat": self.handshake.heartbeat, "handshake.active": self.handshake.active}
        return {key: node for key, node in nodes.items() if node}

    @property
    def read_nodes(self) -> dict[str, str]:
        """The nodes that are only read."""
        nodes: dict[str, str | None] = {f"cv.{name}.node": cv.node for name, cv in self.cv.items()}
        for key in ("readback", "at_high", "at_low", "manual"):
            nodes |= {f"mv.{name}.{key}": getattr(mv, key) for name, mv in self.mv.items()}
        nodes |= {f"dv.{name}.node": dv.node for name, dv in self.dv.items()}
        nodes |= {"handshake.trigger": self.handshake.trigger, "handshake.permit": self.handshake.permit}
        return {key: node for key, node in nodes.items() if node}

    def tuning(self) -> Tuning:
        return Tuning(
            sample_time=self.sample_time,
            cv={name: cv._tuning(CvTuning) for name, cv in self.cv.items()},
            mv={name: mv._tuning(MvTuning) for name, mv in self.mv.items()},
            dv={name: dv._tuning(DvTuning) for name, dv in self.dv.items()},
            **{key: getattr(self, key) for key in LOOP_TUNING},
        )


class ServerConfig(Table):
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    database: Annotated[str, Field(repr=False)] = "sqlite:///modmpc.db"
    database_password_env: str | None = None
    database_password_file: str | None = None
    spool: str | None = None
    spool_megabytes: Positive = 200.0
    tls_certificate: str | None = None
    tls_key: str | None = None
    failover: bool = False
    address: Annotated[str, AfterValidator(_address)] | None = None
    lease: Annotated[Duration, Field(ge=1, le=60)] = 3.0
    users: dict[Annotated[str, AfterValidator(plain_name)], User] = {}

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if (self.tls_certificate is None) != (self.tls_key is None):
            raise wrong("tls_certificate", "goes with tls_key")
        if self.failover and not self.database.startswith("postgres"):
            raise wrong("failover", "needs a PostgreSQL database, which all the servers share")
        if self.failover and self.address is None and self.host in ("0.0.0.0", "::"):
            raise wrong(
                "address", "is required with failover: how the other servers reach this one, as http://HOST:8000"
            )
        return self


class Config(Table):
    server: ServerConfig = ServerConfig()
    loops: Annotated[dict[Annotated[str, AfterValidator(plain_name)], LoopConfig], Field(min_length=1)]

    @model_validator(mode="after")
    def _loops_agree(self) -> Self:
        writers: dict[Any, str] = {}
        for name, loop in self.loops.items():
            for key, node in loop.written_nodes.items():
                here = f"loops.{name}.{key}"
                writer = writers.setdefault((urlsplit(loop.endpoint).netloc, Address.parse(node)), here)
                if writer != here:
                    raise wrong(here, f"is the node that {writer} writes")
            for variable, cv in loop.cv.items():
                if objection := cv.objection(cv.setpoint):
                    raise wrong(f"loops.{name}.cv.{variable}.setpoint", objection)
        return self
