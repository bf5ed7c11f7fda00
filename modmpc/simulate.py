"""`modmpc simulate` and `modmpc replay`."""

from math import isfinite
from pathlib import Path
from typing import Annotated

import typer

from modmpc import arguments
from modmpc.arguments import AsJson, ConfigFile, LoopName, Report, check_destination
from modmpc.results import show_results
from modmpc.terminal import explaining, fail, progress


def simulate(
    config: ConfigFile,
    loop: LoopName = None,
    plant: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A simulated plant, or a model file. [default: the loop's own model]"),
    ] = None,
    model: Annotated[
        Path | None, typer.Option(help="A model or a bank. [default: the configuration's, else the active one]")
    ] = None,
    compare: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE,…",
            help="A further run, as controller=pid, cv.CA.tau_r=5h or open-loop. May be repeated.",
        ),
    ] = None,
    step: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE@TIME",
            help="Of a set-point, a disturbance, or an upset NAME.load. May be repeated. [default: one of each]",
        ),
    ] = None,
    start: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Where an input rests at first, against the model.")
    ] = None,
    duration: Annotated[str | None, typer.Option(metavar="DURATION", help="[default: until it has settled]")] = None,
    preview: Annotated[
        bool, typer.Option("--preview", help="The set-points are known ahead, as if scheduled.")
    ] = False,
    noise: Annotated[float, typer.Option(min=0, help="1 is the plant's usual, or 1 % of a typical change.")] = 0.0,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    tune: Annotated[bool, typer.Option("--tune", help="Try several numbers of moves, and choose by the WIAE.")] = False,
    weight: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Of a cv in the WIAE, for each unit of its error.")
    ] = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Try controllers and tunings offline, side by side. No plant is contacted."""
    from threadpoolctl import threadpool_limits

    from db.engine import DatabaseError
    from server.config.load import load
    from server.errors import Refusal
    from studies import simulation

    check_destination("--report", report, config, model)
    if not isfinite(noise):
        fail("--noise must be finite")
    seconds = arguments.duration("--duration", duration) if duration else None
    request = simulation.Request(
        loop, plant, model, compare or (), step or (), start or (), seconds, preview, noise, seed, tune, weight or ()
    )
    with explaining(Refusal, DatabaseError), threadpool_limits(1), progress() as show:
        results = simulation.simulate(load(config), request, show)
    show_results(results, as_json, report)


def replay(
    config: ConfigFile,
    loop: LoopName = None,
    samples: Annotated[int, typer.Option(min=1, max=100_000, help="How many, counted back from the end.")] = 1000,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="In ISO 8601. [default: the newest sample]")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--with", metavar="KEY=VALUE,…", help="Another tuning than that of the time.")
    ] = None,
    as_json: AsJson = False,
    report: Report = None,
) -> None:
    """Recompute logged moves, and compare them with those that were made. It only reads the database."""
    from db.times import from_iso
    from server.config.load import load
    from server.errors import Refusal
    from studies import replay as replaying

    check_destination("--report", report, config)
    try:
        until = None if end is None else from_iso(end)
    except ValueError:
        fail("--end: not an ISO 8601 time, such as 2026-01-31T08:00:00Z")
    with explaining(Refusal), progress() as show:
        results = replaying.replay(load(config), loop, samples, until, settings or (), show)
    show_results(results, as_json, report)
