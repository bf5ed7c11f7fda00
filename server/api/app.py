"""The web application."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version

from fastapi import Depends, FastAPI, Request, Response
from fastapi.security import HTTPBearer
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from server import console
from server.api import modelling, operating, records, refusals, stream
from server.api.access import ME, Access, Caller
from server.api.limits import BodyLimit
from server.runtime.loop import Loop
from server.runtime.metrics import Metrics


def create_app(loops: dict[str, Loop], metrics: Metrics, callers: Mapping[str, Caller]) -> FastAPI:
    app: FastAPI = FastAPIOffline(
        title="modmpc", version=version("modmpc"), redoc_url=None, swagger_ui_parameters={"validatorUrl": None}
    )
    app.state.loops, app.state.broadcast = loops, stream.Broadcast(loops)
    app.add_middleware(BodyLimit)
    app.add_middleware(Access, callers=callers)  # added last, so it comes first
    refusals.install(app)
    asks_for_token = Depends(HTTPBearer(auto_error=False))  # for the docs page; `Access` does the checking
    for module in (operating, modelling, records, stream):
        app.include_router(module.router, prefix="/api/v1", dependencies=[asks_for_token])

    console.install(app)

    @app.get(ME, tags=["operations"], dependencies=[asks_for_token])
    async def me(request: Request) -> dict[str, str | None]:
        """The caller's name and role. Both are null if a token is needed, and none was sent."""
        return asdict(request.scope["caller"]) if "caller" in request.scope else {"name": None, "role": None}

    @app.get("/healthz", tags=["operations"])
    async def healthz() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/metrics", tags=["operations"])
    async def prometheus() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    return app
