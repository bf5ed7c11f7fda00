"""`modmpc identify`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from modmpc.arguments import AsJson, duration, names
from modmpc.terminal import explaining, fail, print_json, print_table, progress, say, warn


def identify(
    file: Annotated[Path, typer.Argument(help="CSV: row k has the outputs at time k and the inputs from k on.")],
    inputs: Annotated[str, typer.Option(metavar="A,B", help="The manipulated variables' columns.")],
    outputs: Annotated[str, typer.Option(metavar="C,D", help="The controlled variables' columns.")],
    disturbances: Annotated[str, typer.Option(metavar="E", help="The measured disturbances' columns.")] = "",
    method: Annotated[Literal["auto", "mod", "arx"], typer.Option(help="auto takes whichever predicts best.")] = "auto",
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

    if out is not None:
        if out.is_dir() or not out.parent.is_dir():
            fail(f"--out: {out} is not a file in a folder that exists")
        if out.resolve() in (file.resolve(), validate and validate.resolve()):
            fail(f"--out: {out} holds the data, which would be lost")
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
            _dead_times(dead_time),
            smoothing,
            degree,
            _range(neighbours),
            ridge,
            kernel,
            criterion,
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
    rows = [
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


def _dead_times(text: str) -> dict[str, int]:
    try:
        return {name.strip(): int(samples) for name, samples in (pair.rsplit("=", 1) for pair in names(text))}
    except ValueError:
        fail("--dead-time: write whole samples by name, such as steam=4,inlet=0")


def _range(text: str) -> tuple[int, int] | None:
    if not text:
        return None
    try:
        least, most = map(int, text.split(","))
    except ValueError:
        fail("--neighbours: write the least and the most, such as 50,100")
    return least, most
