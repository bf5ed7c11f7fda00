"""Records on their way to the database, in files that outlive a crash."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, get_args

from db.records import Record

KINDS = {kind.__name__: kind for kind in get_args(Record)}


class Spool:
    """Lines of JSON in two files: one that is appended to, and one that is being sent.

    Each append reaches the operating system at once, so killing the process loses nothing. The caller keeps
    `append` and `rotate` from running together.
    """

    def __init__(self, folder: Path, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._open, self._sending = folder / f"{name}.new", folder / f"{name}.sending"
        self._file: BinaryIO | None = None
        self._open.touch()
        self._open_size, self._sending_size = (
            path.stat().st_size if path.exists() else 0 for path in (self._open, self._sending)
        )

    @property
    def size(self) -> int:
        return self._open_size + self._sending_size

    def append(self, record: Record) -> None:
        """Raises `OSError` if the disk is full."""
        # The line break comes first, so that a line that was cut short cannot spoil the next.
        line = b"\n" + json.dumps([type(record).__name__, vars(record)], separators=(",", ":")).encode()
        self._file = self._file or self._open.open("ab", buffering=0)
        written = self._file.write(line)
        self._open_size += written
        if written < len(line):
            raise OSError("the disk is full")

    def rotate(self) -> bool:
        """Set aside what has come, for sending. False if an earlier batch has yet to be sent."""
        if self._sending_size:
            return False
        if self._open_size:
            self.close()
            self._open.replace(self._sending)
            self._open_size, self._sending_size = 0, self._open_size
        return True

    def sending(self) -> Iterator[Record]:
        if not self._sending_size:
            return
        with suppress(FileNotFoundError), self._sending.open("rb") as file:
            for line in file:
                try:
                    kind, fields = json.loads(line)
                except ValueError:
                    continue  # cut short by a crash or a full disk
                yield KINDS[kind](**fields)

    def sent(self) -> None:
        self._sending.unlink(missing_ok=True)
        self._sending_size = 0

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
