"""A small client of the REST API, for the demo and the benchmarks."""

import asyncio
import json
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from server.startup import TOKEN
from studies.results import StudyError

PATIENCE = 120.0  # seconds


class Api:
    """Calls on one loop of a server on this machine."""

    def __init__(self, address: str, loop: str) -> None:
        self._address, self.url = address, f"{address}/api/v1/loops/{loop}"
        self._opener = build_opener(ProxyHandler({}))
        self._headers = {"Content-Type": "application/json"}
        if token := os.environ.get(TOKEN, "").strip():
            self._headers["Authorization"] = f"Bearer {token}"

    def call(self, method: str, path: str = "", body: object = None) -> Any:
        with self._open(method, self.url + path, None if body is None else json.dumps(body).encode()) as reply:
            return json.load(reply)

    async def until(
        self, holds: Callable[[Any], object], method: str = "GET", path: str = "", body: object = None
    ) -> Any:
        """Repeats a call until it is answered, and the answer holds."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            with suppress(OSError, HTTPException, StudyError):
                if holds(answer := await asyncio.to_thread(self.call, method, path, body)):
                    return answer
            await asyncio.sleep(0.05)
        raise StudyError(f"{self.url} did not reach the awaited state")

    def count_lines(self, path: str) -> int:
        with self._open("GET", self.url + path) as reply:
            return sum(part.count(b"\n") for part in iter(lambda: reply.read(2**20), b""))

    def metrics(self) -> str:
        with self._open("GET", f"{self._address}/metrics") as reply:
            return reply.read().decode()

    def _open(self, method: str, url: str, data: bytes | None = None) -> Any:
        try:
            return self._opener.open(Request(url, data, self._headers, method=method))
        except HTTPError as error:
            raise StudyError(f"{method} {url}: {json.load(error)['detail']}") from None


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])
