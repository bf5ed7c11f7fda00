"""The files of `examples/`, which a wheel carries inside this package."""

from pathlib import Path


def example(name: str) -> str:
    here = Path(__file__).parent
    packaged = here / "example_files" / name
    return (packaged if packaged.exists() else here.parent / "examples" / name).read_text(encoding="utf-8")
