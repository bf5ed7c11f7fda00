"""`modmpc identify`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import typer

from modmpc.arguments import AsJson, check_destination, duration, names
from modmpc.terminal import explaining, fail, print_json, print_table, progress, say, warn

T = TypeVar("T")


def identify(
    file: Annotated[Path, typer.Argument(help="CSV: row k has the outputs at time k and the inputs from k on.")],
    inputs: Annotated[str, typer.Option(metavar="A,B", help="The manipulated variables' columns.")],
    outputs: Annotated[str, typer.Option(metavar="C,D", help="The controlled variables' columns.")],
    disturbances: Annotated[str, typer.Option(metavar="E", help="The measured disturbances' columns.")] = "",
    method: Annotated[
        Literal["auto", "mod", "arx", "bank"], typer.Option(help="auto takes whichever predicts best.")
    ] = "auto",
    validate: Annotated[Path | None, typer.Option(help="A second CSV, used only for the score.")] = None,
    warmup: Annotated[int | None, typer.Option(min=1, help="Rows of it that start the simulation, unscored.")] = None,
    out: Annotated[Path | None, typer.Option(help="Where to write the model.")] = None,
    as_json: AsJson = False,
    sample_time: Annotated[str | None, typer.Option(metavar="DURATION", help="In place of a time column.")] = None,
    skip_bad: Annotated[bool, typer.Option("--skip-bad", help="Take a row with a bad cell as a gap.")] = False,
    output_order: Annotated[int | None, typer.Option(help="Past values of each output.")] = None,
    input_order: Annotated[int | None, typer.Option(help="Past values of each input and disturbance.")] = None,
    dead_time: Annotated[str, typer.Option(metavar="A=3,B=0", help="Dead times, in samples.")] = "",
    smoothing: Annotated[float | None, typer.Option(help="Time constant of the prefilter, in samples.")] = None,
    degree: Annotated[int | None, typer.Option(help="Of the local polynomial: 0, 1 or 2.")] = None,
    neighbours: Annotated[str, typer.Option(metavar="MIN,MAX", help="Rows in a local fit.")] = "",
    ridge: Annotated[float | None, typer.Option(help="The pull of local fits towards the linear model.")] = None,
    kernel: Literal["tricube", "gaussian", "epanechnikov", "uniform"] = "tricube",
    criterion: Annotated[Literal["aic", "fpe", "gcv"], typer.Option(help="Chooses each local bandwidth.")] = "aic",
    transform: Annotated[str, typer.Option(metavar="A=log", help="log, sqrt, logit or logit-percent, by name.")] = "",
) -> None:
    """Fit a model to a recording. Whatever is not given is chosen from the data."""
    from threadpoolctl import threadpool_limits

    from controllers import vetting
    from db.files.csvfile import read_csv
    from db.files.textfile import FileError, write_text
    from identification import modelfile
    from identification.dataset import IdentificationError, Signals
    from identification.options import FitOptions
    from identification.validation import check_validation

    check_destination("--out", out, file, validate)
    with explaining(FileError, IdentificationError), threadpool_limits(1):
        signals = Signals(
            names(outputs),
            names(inputs),
            names(disturbances),
            duration("--sample-time", sample_time) if sample_time else None,
        )
        options = FitOptions(
            method,
            output_order,
            input_order,
            _by_name("--dead-time: write whole samples by name, such as steam=4,inlet=0", dead_time, int),
            smoothing,
            degree,
            _range(neighbours),
            ridge,
            kernel,
            criterion,
            _by_name("--transform: write a transform by name, such as I=log,beta=log", transform, str.strip),
        )
        data = read_csv(file, signals, skip_bad)
        validation = read_csv(validate, signals, skip_bad) if validate else None
        if validation is not None:
            check_validation(data.signals, validation, warmup or 1)
        with progress() as show:
            result = vetting.identify(data, options, show)
        summary = result.summary(data, validation, warmup)
        if out is not None:
            write_text(out, modelfile.dumps(result.fit.model, result.summary(data)))
    if data.signals.sample_time is None:
        summary["warnings"].append("the file has no time column, so a loop cannot check the model's sample time")
    for warning in summary["warnings"]:
        warn(warning)
    if as_json:
        print_json(summary)
    else:
        _print(summary)


def _print(summary: dict[str, Any]) -> None:
    def cell(value: float | None, style: str) -> str:
        return "diverged" if value is None else format(value, style)

    every = f", one every {summary['sample_time']:g} s" if summary["sample_time"] else ""
    say(f"Method {summary['method']}, from {summary['rows']} rows{every}. Free run on {summary['scored_on']}:\n")
    rows: list[tuple[str, ...]] = [
        (
            name,
            cell(summary["fit"][name], ".1f"),
            cell(summary["rmse"][name], ".3g"),
            cell(summary["linear"]["fit"][name], ".1f"),
            ", ".join(f"{source} {samples}" for source, samples in settings["dead_time"].items()),
        )
        for name, settings in summary["settings"].items()
    ]
    print_table(("Output", "Fit, %", "RMSE", "Linear model's fit, %", "Dead time, samples"), rows)
    if points := summary.get("operating_points"):
        say(f"\nThe bank's operating points, told apart by {', '.join(summary['scheduling']) or 'nothing'}:\n")
        rows = [(name, *(f"{value:.4g}" for value in point.values())) for name, point in points.items()]
        print_table(("Model", *next(iter(points.values()))), rows)


def _by_name(advice: str, text: str, convert: Callable[[str], T]) -> dict[str, T]:
    try:
        return {name.strip(): convert(value) for name, value in (pair.rsplit("=", 1) for pair in names(text))}
    except ValueError:
        fail(advice)


def _range(text: str) -> tuple[int, int] | None:
    if not text:
        return None
    try:
        least, most = map(int, text.split(","))
    except ValueError:
        fail("--neighbours: write the least and the most, such as 50,100")
    return least, most
