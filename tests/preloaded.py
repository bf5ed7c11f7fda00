"""The libraries that a forked child starts with. The project's own modules are still imported by each."""

import asyncio
import gc
from importlib import import_module

from asyncua import Server

from tests import address_space

for name in (
    *("alembic.command", "fastapi", "matplotlib.figure", "osqp", "prometheus_client", "scipy.integrate"),
    *("scipy.optimize", "scipy.signal", "sqlalchemy", "typer", "uvicorn"),
):
    import_module(name)
address_space.InternalServer.load_standard_address_space = address_space.build_once
asyncio.run(Server().init())
gc.freeze()
