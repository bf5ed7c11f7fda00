"""Changing a running loop's configuration: which keys may change, and what comes of it."""

from collections.abc import Mapping
from dataclasses import fields
from functools import reduce
from operator import getitem
from typing import Any

from controllers.tuning import CvTuning, DvTuning, MvTuning, Tuning
from server.config.fields import parse, printable, unknown
from server.config.schema import LOOP_TUNING, LoopConfig
from server.errors import Invalid

Path = tuple[str, ...]
Patch = Mapping[Path, Any]

LOOP_KEYS = ("controller", *LOOP_TUNING, "time_budget", "learning", "learn_every", "mismatch_limit")
VARIABLE_KEYS = {
    "cv": (
        "enabled",
        "setpoint",
        *(field.name for field in fields(CvTuning) if field.name not in ("zone", "valid", "slow")),
    ),
    "mv": ("enabled", *(field.name for field in fields(MvTuning))),
    "dv": ("enabled", *(field.name for field in fields(DvTuning))),
}
FROM_MODEL = ("tau_r", "tau_u", "paired_with", "gain", "integral_time", "derivative_time")


def tuning_document(config: LoopConfig, in_use: Tuning | None = None) -> dict[str, Any]:
    """Every key that may change. With `in_use`, what was left to the model is filled in."""
    document: dict[str, Any] = {key: getattr(config, key) for key in LOOP_KEYS}
    for kind, keys in VARIABLE_KEYS.items():
        variables = getattr(config, kind).items()
        document[kind] = {name: {key: getattr(variable, key) for key in keys} for name, variable in variables}
    if in_use is not None:
        # Blocks that nobody gave are not shown: sent back with other `moves`, they would contradict those.
        document |= {key: getattr(in_use, key) for key in LOOP_TUNING if key != "blocks"}
        for name, cv in in_use.cv.items():
            document["cv"][name] |= {key: getattr(cv, key) for key in FROM_MODEL}
    return document


def flatten(config: LoopConfig, document: object) -> dict[Path, Any]:
    """A nested document as a patch, if it names only keys that may change."""

    def walk(given: object, tunable: dict[str, Any], everything: dict[str, Any], path: Path) -> dict[Path, Any]:
        if not isinstance(given, dict):
            raise Invalid("must be a table of keys and values", ".".join(path))
        patch: dict[Path, Any] = {}
        for key, value in given.items():
            if key not in tunable:
                reason = unknown("variable" if len(path) == 1 else "key", key, tunable)
                fixed = "cannot change while the server runs; edit the configuration file"
                raise Invalid(fixed if key in everything else reason, ".".join((*path, printable(key))))
            if isinstance(tunable[key], dict):
                patch |= walk(value, tunable[key], everything[key], (*path, key))
            else:
                patch[(*path, key)] = value
        return patch

    return walk(document, tuning_document(config), config.model_dump(), ())


def patched(config: LoopConfig, patch: Patch) -> LoopConfig:
    """The configuration with those values, checked whole. None returns a key to its default."""
    document = config.model_dump()
    for path, value in patch.items():
        table = reduce(getitem, path[:-1], document)
        table[path[-1]] = value
        if value is None:
            del table[path[-1]]
    return parse(LoopConfig, document)


def value_at(config: LoopConfig, path: Path) -> Any:
    """Raises `KeyError` unless the path is a key that may change."""
    return reduce(getitem, path, tuning_document(config))
