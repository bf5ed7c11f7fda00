"""`modmpc serve`."""

from pathlib import Path
from typing import Annotated

import typer

from modmpc.terminal import explaining, say, start_logging


def serve(config: Annotated[Path, typer.Argument(help="The TOML configuration.")]) -> None:
    """Run the server. Every loop starts in monitor, and moves nothing until it is told to."""
    from modmpc.lifetime import forever, run_until_stopped
    from server.config.load import load
    from server.errors import Refusal
    from server.service import serving

    async def main() -> None:
        async with serving(load(config)) as address:
            say(f"Serving on {address}, with the API's pages at {address}/docs")
            await forever()

    start_logging()
    with explaining(Refusal):
        run_until_stopped(main())
