"""The whole server: the database, the loops and the API, started and stopped together."""

import asyncio
import gc
import os
import socket
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager

import uvicorn
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError
from threadpoolctl import threadpool_limits

from db.claim import Claim, claim
from db.engine import DatabaseError, cause, open_database
from db.history import History
from db.spool import Spool
from db.store import Store
from server.api.app import create_app
from server.commands.learning import keep_learning
from server.commands.restore import restore
from server.config.load import Site
from server.config.schema import ServerConfig
from server.errors import Conflict, Invalid
from server.runtime.housekeeping import keep_house
from server.runtime.loop import Loop
from server.runtime.metrics import Metrics
from server.runtime.recorder import Recorder
from server.runtime.runner import Runner
from server.startup import Prepared, prepare

GRACE = 2  # seconds that requests in progress get when the server stops


@asynccontextmanager
async def serving(site: Site) -> AsyncIterator[str]:
    """Runs the server, and gives its address. Everything is checked before the database is touched."""
    prepared, database = prepare(site), site.database
    threadpool_limits(1)  # the matrices are small, and spinning BLAS threads would starve the other loops
    sys.setswitchinterval(0.0005)  # a sample wakes a dozen times, and each waits for a busy thread this long

    with ExitStack() as stack:
        listener = stack.enter_context(_listen(site.config.server))
        try:
            engine = open_database(database)
            stack.callback(engine.dispose)
            claims = {name: _claim(stack, engine, name) for name in site.config.loops}
            loops = {name: _open_loop(stack, engine, site, prepared, name) for name in site.config.loops}
        except (DatabaseError, SQLAlchemyError) as error:
            raise Invalid(cause(error), "server.database") from None

        metrics = Metrics()
        certificate, key = prepared.tls or (None, None)
        app = create_app(loops, metrics, prepared.callers)
        web = _WebServer(
            uvicorn.Config(
                app,
                ssl_certfile=certificate,
                ssl_keyfile=key,
                timeout_graceful_shutdown=GRACE,
                proxy_headers=False,
                log_config=None,
                access_log=False,
                lifespan="off",
                ws="none",
            )
        )
        runners = [Runner(loop, metrics) for loop in loops.values()]
        gc.freeze()  # or each full collection would walk everything that was imported, in the middle of a sample
        answering = asyncio.create_task(web.serve([listener]))
        sampling = [asyncio.create_task(runner.run()) for runner in runners]
        chores = [asyncio.create_task(keep_house(loop, claims[name])) for name, loop in loops.items()]
        chores += [asyncio.create_task(keep_learning(loop)) for loop in loops.values()]
        try:
            host, port = listener.getsockname()[:2]
            yield f"{'https' if prepared.tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"
        finally:
            web.should_exit = app.state.broadcast.closing = True
            for runner in runners:
                runner.stop()
            chores += [loop.fit_task for loop in loops.values() if loop.fit_task]
            for chore in chores:
                chore.cancel()
            await asyncio.wait([answering, *sampling, *chores])


def _claim(stack: ExitStack, engine: Engine, name: str) -> Claim:
    lock = claim(engine, name)
    stack.callback(lock.release)
    if not lock.hold():
        raise Conflict("another server on this database is running the loop; stop that one first", f"loops.{name}")
    return lock


def _open_loop(stack: ExitStack, engine: Engine, site: Site, prepared: Prepared, name: str) -> Loop:
    try:
        spool = Spool(site.spool, name)
    except OSError as error:
        raise Invalid(f"cannot write in {site.spool}: {error.strerror}", "server.spool") from None
    recorder = Recorder(engine, spool, 1e6 * site.config.server.spool_megabytes)
    stack.callback(recorder.close)
    recorder.flush()  # what a crash left in the spool is part of the state to restore
    config, credentials = site.config.loops[name], prepared.credentials[name]
    loop = Loop(name, config, credentials, Store(engine, name), History(engine, name), recorder)
    restore(loop, prepared.models[name])
    return loop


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
