"""Who may call the API."""

from hmac import compare_digest
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from server.api.refusals import refuse
from server.errors import Refusal

PUBLIC = ("/healthz", "/docs", "/openapi.json")
PUBLIC_FOLDER = "/static-offline-docs/"


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False


class Access:
    """With a token, calls must carry it. Without one, they must not come from another site's web page."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope["path"], Headers(scope=scope)) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, path: str, headers: Headers) -> Response | None:
        if self._token is None:
            host = headers.get("host", "localhost")
            try:
                local = is_loopback(urlsplit(f"//{host}").hostname or "")
            except ValueError:
                local = False
            if local and headers.get("origin", host).split("://")[-1] == host:
                return None
            return refuse(403, Refusal("without a token, only this machine's own Host and Origin are served"))
        scheme, _, given = headers.get("authorization", "").partition(" ")
        known = scheme.lower() == "bearer" and compare_digest(given.strip().encode("latin-1"), self._token.encode())
        if known or path in PUBLIC or path.startswith(PUBLIC_FOLDER):
            return None
        return refuse(401, Refusal("send the header Authorization: Bearer TOKEN"), {"WWW-Authenticate": "Bearer"})
