"""The files of `examples/`, which a wheel carries inside this package."""

from pathlib import Path


def example_path(name: str) -> Path:
    here = Path(__file__).parent
    packaged = here / "example_files" / name
    return packaged if packaged.exists() else here.parent / "examples" / name


def example(name: str) -> str:
    return example_path(name).read_text(encoding="utf-8")
