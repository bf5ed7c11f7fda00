"""`modmpc certificate` and `modmpc trust`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from modmpc.arguments import Endpoint
from modmpc.terminal import explaining, fail, say, start_logging


def certificate(
    out: Annotated[Path, typer.Option(help="The folder for client.der and client.key.pem.")] = Path("pki"),
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 3650,
) -> None:
    """Make the client's OPC UA certificate. It is made once, because the PLC must then be told to trust it."""
    from server.link import certificates

    public, private = out / "client.der", out / "client.key.pem"
    _refuse_to_replace(public, private)
    der, key = certificates.make_certificate(days)
    with explaining(OSError):
        out.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(private, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(key)
        public.write_bytes(der)
    thumbprint = certificates.fingerprint(certificates.parse_certificate(der))
    say(f"Wrote {public} and {private}. Trust the first in the PLC; its thumbprint is {thumbprint}.")


def trust(
    endpoint: Endpoint, out: Annotated[Path, typer.Option(help="Where to keep it.")] = Path("pki/plant.der")
) -> None:
    """Fetch a plant's certificate, for server_certificate."""
    import asyncio

    from cryptography.hazmat.primitives.serialization import Encoding

    from server.config.schema import TIMEOUT, check_endpoint
    from server.link import certificates
    from server.link.connection import offered_certificate
    from server.link.errors import LinkError

    _refuse_to_replace(out)
    start_logging()
    with explaining(ValueError, about="the endpoint "):
        check_endpoint(endpoint)
    with explaining(LinkError, about=f"{endpoint}: "):
        offered = asyncio.run(offered_certificate(endpoint, 2 * TIMEOUT))
    with explaining(OSError):
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(offered.public_bytes(Encoding.DER))
    say(f"Wrote {out}: {offered.subject.rfc4514_string()}, valid until {offered.not_valid_after_utc:%Y-%m-%d}.")
    say(f"Before you use it, check that the PLC itself shows the thumbprint {certificates.fingerprint(offered)}.")


def _refuse_to_replace(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            fail(f"{path} exists already; remove it first if you mean to replace it")
