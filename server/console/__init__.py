"""The web console: static files that use the public API alone. `docs/console.md` describes it."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI, Response

from server.errors import Missing

TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def install(app: FastAPI) -> None:
    """The files are read now, so that no path from a request ever reaches the disk."""
    own, charts = Path(__file__).with_name("static"), find_spec("uplot")  # importing it would load IPython
    assert charts is not None and charts.origin is not None
    paths = {path.relative_to(own).as_posix(): path for path in own.rglob("*") if path.suffix in TYPES}
    paths |= {name: Path(charts.origin).with_name("static") / name for name in ("uPlot.iife.js", "uPlot.min.css")}
    files = {name: (path.read_bytes(), TYPES[path.suffix]) for name, path in paths.items()}

    @app.get("/console/{name:path}", include_in_schema=False)
    async def asset(name: str) -> Response:
        if name not in files:
            raise Missing("no such file")
        return Response(files[name][0], headers=HEADERS, media_type=files[name][1])

    @app.get("/", include_in_schema=False)
    async def home() -> Response:
        return await asset("index.html")
