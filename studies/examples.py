"""The files of `examples/`, which a wheel carries inside this package."""

import tomllib
from pathlib import Path
from typing import Any

from server.config.fields import parse
from server.config.patch import flatten, patched
from server.config.schema import Config, LoopConfig


def example_path(name: str) -> Path:
    here = Path(__file__).parent
    packaged = here / "example_files" / name
    return packaged if packaged.exists() else here.parent / "examples" / name


def example(name: str) -> str:
    return example_path(name).read_text(encoding="utf-8")


def example_loop(name: str) -> LoopConfig:
    (loop,) = parse(Config, tomllib.loads(example(f"{name}.toml"))).loops.values()
    return loop


def changed(config: LoopConfig, **tuning: Any) -> LoopConfig:
    return patched(config, flatten(config, tuning))
