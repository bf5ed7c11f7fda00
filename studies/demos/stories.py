"""What each demo shows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Story:
    """`examples/` has the plant's configuration, and its test unless the configuration names a model."""

    plant: str
    setpoints: Mapping[str, float]  # on entering `auto`. The first is the one that is stepped
    steps: tuple[tuple[int, float], ...] = ()  # samples after that, and the set-point from then on
    suggestion: float = 0.0  # a set-point for the user to try
    pace: float = 0.5  # wall-clock seconds a sample, slow enough to watch
    noise: float = 1.0
    fit: Mapping[str, Any] = field(default_factory=dict)
    tuning: Mapping[str, Any] = field(default_factory=dict)  # changed after the test
    upsets: Mapping[int, tuple[str, float]] = field(default_factory=dict)  # by sample in `auto`, a tag and its value


STORIES = {
    "cstr": Story("cstr", {"CA": 8.57, "T": 311.3}, ((5, 7.6), (45, 6.8), (85, 8.0)), suggestion=7.5),
    "multi-model": Story("coolant", {"CA": 0.0999}, ((5, 0.09), (40, 0.14), (90, 0.11)), 0.12, pace=0.25, noise=0.2),
    "closed-loop-id": Story("esterifier", {"T": 270.0, "rate": 40.0, "excess": 25.0}, ((5, 271.0),), suggestion=269),
    "nonlinear": Story("jacketed", {"cA": 0.877}, ((5, 0.86), (90, 0.92)), 0.9, pace=0.25, upsets={45: ("cAf", 1.02)}),
    "ml-nmpc": Story(
        "reversible",
        {"CR": 0.406, "CA": 0.324},
        ((25, 0.426), (50, 0.386), (75, 0.406)),
        suggestion=0.39,
        fit={"method": "ml", "learner": "polynomial"},
    ),
    "linearized": Story(
        "tubular", {"c_out": 0.28}, ((5, 0.17), (110, 0.3)), 0.22, 0.25, upsets={65: ("activity", 0.9)}
    ),
    "minimum-time": Story("batch", {}, pace=0.25),
    "optimal-experiment": Story("bioreactor", {"X": 1.93}, ((30, 1.91),), suggestion=1.94),
    "fractionator": Story(
        "fractionator",
        {"top": 0.0, "side": 0.0},
        ((1000, 0.05),),
        suggestion=-0.1,
        pace=0.1,
        upsets={
            150: ("intermediate", 0.5),
            151: ("upper", 0.5),
            600: ("side_draw.Manual", 1),
            800: ("side_draw.Manual", 0),
        },
    ),
    "sir": Story(
        "sir",
        {"I": 1576.0},
        ((5, 157.6),),
        suggestion=400,
        tuning={"mv": {"beta": {"max_move": 0.00015}}},
        upsets={50: ("kv", 0.3), 120: ("gamma", 0.65), 140: ("rho", 0.25)},
    ),
}
