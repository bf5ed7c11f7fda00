"""A relay on loopback between a client and a simulated PLC, which can be cut, stalled or slowed."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress


class Cable:
    def __init__(self, plc_port: int | str) -> None:
        """In place of a port it takes the path of a Unix socket, such as a database's."""
        self.plc_port, self.port = plc_port, 0
        self.delay = 0.0  # seconds, each way
        self._is_cut = False
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._ends: set[asyncio.StreamWriter] = set()

    @property
    def endpoint(self) -> str:
        return f"opc.tcp://127.0.0.1:{self.port}"

    def cut(self) -> None:
        self._is_cut = True
        for end in self._ends:
            end.transport.abort()

    def stall(self) -> None:
        """What is sent meanwhile arrives when it is mended, as it does over TCP."""
        self._flowing.clear()

    def mend(self) -> None:
        self._is_cut, self.delay = False, 0.0
        self._flowing.set()

    async def carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ends = {writer}
        try:
            if not self._is_cut:
                far_reader, far_writer = await (
                    asyncio.open_unix_connection(self.plc_port)
                    if isinstance(self.plc_port, str)
                    else asyncio.open_connection("127.0.0.1", self.plc_port)
                )
                ends.add(far_writer)
                self._ends |= ends
                await asyncio.gather(self._pump(reader, far_writer), self._pump(far_reader, writer))
        except (OSError, asyncio.CancelledError):
            pass
        finally:
            self._ends -= ends
            for end in ends:
                end.close()

    async def _pump(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while data := await reader.read(65536):
                await self._flowing.wait()
                await asyncio.sleep(self.delay)
                if not writer.is_closing():
                    writer.write(data)
        writer.close()


@asynccontextmanager
async def laid(plc_port: int | str) -> AsyncIterator[Cable]:
    cable = Cable(plc_port)
    server = await asyncio.start_server(cable.carry, "127.0.0.1", 0)
    cable.port = server.sockets[0].getsockname()[1]
    try:
        yield cable
    finally:
        server.close()
        cable.mend()
        cable.cut()
