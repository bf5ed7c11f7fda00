"""The whole server: the database, the loops and the API, started and stopped together."""

import asyncio
import gc
import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager

import uvicorn
from sqlalchemy.exc import SQLAlchemyError
from threadpoolctl import threadpool_limits

from db.engine import DatabaseError, cause, open_database
from db.history import History
from db.store import Store
from server.api.access import is_loopback
from server.api.app import create_app
from server.commands.restore import read_model, restore
from server.config.load import Site
from server.config.schema import ServerConfig
from server.errors import Invalid
from server.runtime.loop import Loop
from server.runtime.metrics import Metrics
from server.runtime.recorder import Recorder
from server.runtime.runner import Runner

TOKEN = "MODMPC_TOKEN"
GRACE = 2  # seconds that requests in progress get when the server stops


@asynccontextmanager
async def serving(site: Site) -> AsyncIterator[str]:
    """Runs the server, and gives its address. Everything is checked before the database is touched."""
    config, token = site.config, os.environ.get(TOKEN, "").strip() or None
    if token is None and not is_loopback(config.server.host):
        raise Invalid(f"to listen on {config.server.host}, set {TOKEN}; without it, use 127.0.0.1", "server.host")
    models = {name: read_model(name, loop, site.folder) for name, loop in config.loops.items()}
    database = site.database
    threadpool_limits(1)  # the matrices are small, and spinning BLAS threads would starve the other loops

    async with AsyncExitStack() as stack:
        listener = stack.enter_context(_listen(config.server))
        try:
            engine = open_database(database)
            stack.callback(engine.dispose)
            recorder = Recorder(engine)
            stack.callback(recorder.close)
            loops = {}
            for name, loop_config in config.loops.items():
                loops[name] = Loop(name, loop_config, Store(engine, name), History(engine, name), recorder)
                restore(loops[name], models[name])
        except (DatabaseError, SQLAlchemyError) as error:
            raise Invalid(cause(error), "server.database") from None

        metrics = Metrics()
        app = create_app(loops, metrics, token)
        web = _WebServer(
            uvicorn.Config(app, log_config=None, access_log=False, lifespan="off", timeout_graceful_shutdown=GRACE)
        )
        runners = [Runner(loop, metrics) for loop in loops.values()]
        gc.freeze()  # or each full collection would walk everything that was imported, in the middle of a sample
        answering = asyncio.create_task(web.serve([listener]))
        sampling = [asyncio.create_task(runner.run()) for runner in runners]
        try:
            host, port = listener.getsockname()[:2]
            yield f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        finally:
            web.should_exit = True
            for runner in runners:
                runner.stop()
            await asyncio.gather(answering, *sampling)


class _WebServer(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are the caller's, who must hand the plant back before the process ends."""
        yield


def _listen(config: ServerConfig) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
        listener = socket.create_server((config.host, config.port), family=family)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise Invalid(f"cannot listen on {config.host}:{config.port}: {reason}", "server.port") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
