"""What each demo shows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Story:
    """`examples/` has the plant's configuration, and its test unless the configuration names a model."""

    plant: str
    setpoints: Mapping[str, float]  # on entering `auto`. The first is the one that is stepped
    steps: tuple[tuple[int, float], ...]  # samples after that, and the set-point from then on
    suggestion: float  # a set-point for the user to try
    pace: float = 0.5  # wall-clock seconds a sample, slow enough to watch
    noise: float = 1.0
    tuning: Mapping[str, Any] = field(default_factory=dict)  # changed after the test
    upsets: Mapping[int, tuple[str, float]] = field(default_factory=dict)  # by sample in `auto`, a tag and its value


STORIES = {
    "cstr": Story("cstr", {"CA": 8.57, "T": 311.3}, ((5, 7.6), (45, 6.8), (85, 8.0)), suggestion=7.5),
    "multi-model": Story("coolant", {"CA": 0.0999}, ((5, 0.09), (40, 0.14), (90, 0.11)), 0.12, pace=0.25, noise=0.2),
    "closed-loop-id": Story("esterifier", {"T": 270.0, "rate": 40.0, "excess": 25.0}, ((5, 271.0),), suggestion=269),
    "sir": Story(
        "sir",
        {"I": 1576.0},
        ((5, 157.6),),
        suggestion=400,
        tuning={"mv": {"beta": {"max_move": 0.00015}}},
        upsets={50: ("kv", 0.3), 120: ("gamma", 0.65), 140: ("rho", 0.25)},
    ),
}
