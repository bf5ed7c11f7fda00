"""The model that a configuration names: a fitted model's file, a typed bank's, or a user's equations."""

import json
import tomllib
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from identification import modelfile
from identification.dataset import IdentificationError
from identification.ml.resampled import at_sample_time
from identification.models.model import Model
from identification.summary import contents
from identification.user.traced import ModelFault
from server.config.bank import BankFile, read_bank
from server.config.schema import LoopConfig
from server.config.user_model import is_reference, reference, user_model
from server.errors import Invalid


@dataclass(frozen=True, eq=False)
class ModelSource:
    model: Model | None  # None for a user's file that has a fault
    document: str  # a model file, or the reference to a user's
    summary: dict[str, Any]
    digest: str  # changes when the user's file does
    fault: str | None = None

    @classmethod
    def of_code(cls, file: str, text: str, loop: LoopConfig) -> "ModelSource":
        """Only for a file that the configuration names."""
        document, summary = reference(file, text, loop), {"method": "user", "sample_time": loop.sample_time}
        digest = sha256(document.encode()).hexdigest()
        try:
            return cls(user_model(file, text, loop), document, summary, digest)
        except ModelFault as fault:
            return cls(None, document, summary, digest, str(fault))

    @classmethod
    def of(cls, text: str, loop: LoopConfig) -> "ModelSource":
        typed = _typed(text)
        if typed is None:
            try:
                model, summary = modelfile.loads(text)
            except IdentificationError as error:
                raise Invalid.parse(error) from None
            try:
                json.dumps(summary, allow_nan=False)
            except ValueError:
                raise Invalid("holds a number that is not finite", "summary") from None
            model = at_sample_time(model, loop.sample_time)
            return cls(model, text, summary | {"method": model.method}, sha256(text.encode()).hexdigest())
        bank = read_bank(typed, loop)
        summary = {"method": bank.method, "sample_time": loop.sample_time, **contents(bank)}
        digest = sha256(f"{loop.sample_time} {text}".encode()).hexdigest()
        return cls(bank, modelfile.dumps(bank, summary), summary, digest)


def stored_model(document: str, loop: LoopConfig, named: ModelSource | None) -> Model:
    """A model from the database. `named` is the configuration's, which is the only way to a user's equations."""
    if not is_reference(document):
        return at_sample_time(modelfile.loads(document)[0], loop.sample_time)
    if named is None or named.document != document:
        raise Invalid("it came from a Python file that has changed since, or that the configuration no longer names")
    if named.model is None:
        raise Invalid(str(named.fault))
    return named.model


def _typed(text: str) -> dict[str, Any] | None:
    """A typed bank is TOML, or JSON with the same keys."""
    is_json = text.lstrip().startswith("{")
    try:
        document = json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if not is_json and ("[models" in text or "transfer" in text):
            raise Invalid(f"not valid TOML: {error}") from None
        return None
    return document if "format" not in document and document.keys() & BankFile.model_fields.keys() else None
