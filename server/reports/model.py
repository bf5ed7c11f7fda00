"""A model's report: how it predicts, how it responds, what it leaves unexplained, and where it had no data."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from identification import diagnosis
from identification.dataset import Array, Dataset
from identification.models.arx import linear_part
from identification.models.model import Model
from identification.simulation import settling_response, step_response
from identification.transforms import Scales
from identification.validation import validate
from server.reports.content import Panel, Plot, Table, cells, figure
from server.reports.page import page

MOST_POINTS = 5000  # in a free-run plot
MOST_COLUMNS = 4


def model_report(
    model: Model,
    summary: Mapping[str, Any],
    data: Dataset,
    validation: Dataset | None = None,
    warmup: int | None = None,
    own: bool = True,
) -> str:
    """`data` is what it was fitted to, or else `own` is false. Both recordings are in engineering units."""
    signals = model.signals
    parts: list[str | Table | Plot] = []
    with suppress(KeyError, TypeError, ValueError, AttributeError):  # a summary is free text in a user's file
        parts += [f"Warning: {warning}." for warning in summary["warnings"]]
        rows = [
            (str(each.get("learner", each["method"])), *(cells(each[key]) for key in ("fit", "rmse")))
            for each in summary["ranking"]
        ]
        header = ("Method", f"Fit, %: {' / '.join(signals.outputs)}", "RMSE")
        parts.append(Table("The methods, ranked on held-back blocks", header, rows))
    if signals.transforms:
        scales = ", ".join(f"{name} ({kind})" for name, kind in signals.transforms.items())
        parts.append(f"Gains, step responses and residuals are on the transformed scales of {scales}.")
    for title, recording in (
        ("validation data", validation),
        ("the estimation data" if own else "logged samples", data),
    ):
        if recording is not None:
            parts.append(_free_run(model, title, recording, warmup))
    fitted, checked = (each.transformed(signals.transforms) for each in (data, validation or data))
    parts += [*_responses(model), *_residuals(model, checked), *(_coverage(model, fitted) if own else ())]
    return page(f"Model of {', '.join(signals.outputs)}: {model.method}", parts)


def _free_run(model: Model, title: str, data: Dataset, warmup: int | None) -> Plot:
    score, signals = validate(model, data, warmup), model.signals
    shown = slice(None, None, len(data) // MOST_POINTS + 1)
    with np.errstate(all="ignore"):
        fits = score.fit
    panels = [
        Panel(
            f"{name}: {fits[i]:.0f} % fit", {"model": score.simulated[shown, i]}, {"measured": score.measured[shown, i]}
        )
        for i, name in enumerate(signals.outputs)
    ]
    panels += [Panel(name, {}, {"measured": data.values[shown, signals.names.index(name)]}) for name in signals.inputs]
    return Plot(f"Free run on {title}", "Sample", np.arange(len(data), dtype=float)[shown], panels)


def _responses(model: Model) -> list[Table | Plot]:
    signals = model.signals
    drivers, linear = signals.inputs + signals.disturbances, settling_response(model, 1000)
    unsettled = (np.abs(linear - linear[-1]) > 0.02 * np.abs(linear).max(axis=0)).any(axis=(1, 2))
    length = min(max(int(1.2 * np.flatnonzero(unsettled).max(initial=0)), 10), 1000)
    curves = {"linear part": step_response(model, length)}
    if not model.is_linear:
        curves |= {
            name: diagnosis.step_response(model, length, size) for name, size in (("step up", 1), ("step down", -1))
        }
    ramps = linear_part(model).integrating
    gains = [
        (name + ", a sample" * int(ramps[i]), *map(figure, linear[-1, i])) for i, name in enumerate(signals.outputs)
    ]
    parts: list[Table | Plot] = [Table("Steady gains of the linear part", ("Output", *drivers), gains)]
    for first in range(0, len(drivers), MOST_COLUMNS):
        group = list(enumerate(drivers))[first : first + MOST_COLUMNS]
        panels = [
            Panel(f"{output} from {driver}", {name: np.append(0, curve[:, i, j]) for name, curve in curves.items()})
            for i, output in enumerate(signals.outputs)
            for j, driver in group
        ]
        title = "Unit step responses" + ", and those to steps of one standard deviation, scaled" * (len(curves) > 1)
        if signals.sample_time:
            parts.append(Plot.in_time(title, signals.sample_time, panels, len(group)))
        else:
            parts.append(Plot(title, "Sample", np.arange(length + 1.0), panels, len(group)))
    return parts


def _residuals(model: Model, data: Dataset) -> list[str | Table | Plot]:
    signals, found = model.signals, diagnosis.residual_tests(model, data)
    drivers = signals.inputs + signals.disturbances
    rows = [
        (
            output,
            _verdict(found.own[:, i], found.band),
            *(_verdict(found.cross[:, i, j], found.cross_band[i, j]) for j in range(len(drivers))),
        )
        for i, output in enumerate(signals.outputs)
    ]
    band = {"99 % band": np.full(len(found.own), found.band), "its other side": np.full(len(found.own), -found.band)}
    panels = [
        Panel(
            name,
            {"with itself": found.own[:, i]} | {f"with {d}": found.cross[:, i, j] for j, d in enumerate(drivers)},
            band,
        )
        for i, name in enumerate(signals.outputs)
    ]
    return [
        Table("Residual tests: the largest correlation of the one-step errors", ("Output", "Itself", *drivers), rows),
        "Errors that follow an input mean that the model has missed part of its effect. Errors that only follow "
        "each other are measurement noise or slow upsets, which feedback handles.",
        Plot("Correlations of the one-step errors", "Lag, samples", np.arange(1.0, len(found.own) + 1), panels),
    ]


def _verdict(correlations: Array, band: float) -> str:
    """Among so many lags, one or two may leave the band by chance, but not by far."""
    sizes = np.abs(correlations)
    return f"{sizes.max():.2f}, " + ("passes" if np.mean(sizes > band) <= 0.1 and sizes.max() < 2 * band else "fails")


def _coverage(model: Model, data: Dataset) -> list[str | Table | Plot]:
    signals, found = model.signals, diagnosis.coverage(data)
    edges = Scales(signals.transforms, signals.names).back(found.edges)
    rows = [
        (
            name,
            f"{edges[0, i]:.4g} to {edges[-1, i]:.4g}",
            "; ".join(f"{edges[a, i]:.4g} to {edges[b, i]:.4g}" for a, b in found.thin(i)) or "nowhere",
        )
        for i, name in enumerate(signals.names)
    ]
    shares = {name: 100 * found.shares[:, i] for i, name in enumerate(signals.names)}
    parts: list[str | Table | Plot] = [Table("Where the data are thin", ("Variable", "Covered", "Thin"), rows)]
    for a, b, correlation in found.together:
        parts.append(
            f"{a} and {b} mostly moved together ({correlation:+.2f}), so their separate effects are uncertain."
        )
    middles = np.linspace(0, 100, 2 * len(found.shares) + 1)[1::2]
    return [*parts, Plot("The rows over each variable's range", "Range, %", middles, [Panel("Rows, %", shares)])]
