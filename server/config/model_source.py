"""The model that a configuration names: a fitted model's file, or a typed bank's."""

import json
import tomllib
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from identification import modelfile
from identification.dataset import IdentificationError
from identification.models.model import Model
from identification.summary import contents
from server.config.bank import BankFile
from server.config.fields import parse
from server.config.schema import LoopConfig
from server.errors import Invalid


@dataclass(frozen=True, eq=False)
class ModelSource:
    model: Model
    document: str  # a model file
    summary: dict[str, Any]
    digest: str  # changes when the user's file does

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
            return cls(model, text, summary | {"method": model.method}, sha256(text.encode()).hexdigest())
        bank = parse(BankFile, typed).bank(loop)
        summary = {"method": bank.method, "sample_time": loop.sample_time, **contents(bank)}
        digest = sha256(f"{loop.sample_time} {text}".encode()).hexdigest()
        return cls(bank, modelfile.dumps(bank, summary), summary, digest)


def _typed(text: str) -> dict[str, Any] | None:
    """A typed bank is TOML, or JSON with the same keys."""
    is_json = text.lstrip().startswith("{")
    try:
        document = json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if not is_json and "[models" in text:
            raise Invalid(f"not valid TOML: {error}") from None
        return None
    return document if "format" not in document and document.keys() & BankFile.model_fields.keys() else None
