"""A small client of the REST API, for the demo and the benchmarks."""

import json
import os
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from server.service import TOKEN
from studies.results import StudyError


class Api:
    """Calls on one loop of a server on this machine."""

    def __init__(self, address: str, loop: str) -> None:
        self.url = f"{address}/api/v1/loops/{loop}"
        self._opener = build_opener(ProxyHandler({}))
        self._headers = {"Content-Type": "application/json"}
        if token := os.environ.get(TOKEN, "").strip():
            self._headers["Authorization"] = f"Bearer {token}"

    def call(self, method: str, path: str = "", body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        try:
            with self._opener.open(Request(self.url + path, data, self._headers, method=method)) as reply:
                return json.load(reply)
        except HTTPError as error:
            raise StudyError(f"{method} {self.url}{path}: {json.load(error)['detail']}") from None
