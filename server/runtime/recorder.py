"""Writing a loop's log in the background, so that the database never delays a sample."""

import logging
import threading
from itertools import chain, islice

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from db.engine import DatabaseError, cause
from db.records import Record, SampleRecord
from db.spool import Spool
from db.writes import store

BATCH = 500
GATHER, RETRY = 0.1, 0.5  # seconds between writes, and between tries while the database refuses
GATHER_EACH, LONGEST_GATHER = 0.03, 3.0
PATIENCE = 4.0  # seconds that `flush` waits without progress
MOST_IN_MEMORY = 10_000  # records, while the spool's disk is full
EVENT_ROOM = 1.1  # events and changes may overfill the spool by this much, after samples are dropped

log = logging.getLogger(__name__)


class Recorder:
    """Records wait in the spool until the database has them. Storing one twice stores it once."""

    def __init__(self, engine: Engine, spool: Spool, most_bytes: float, loops: int = 1) -> None:
        """The more `loops` a server has, the longer each gathers, since a transaction costs far more than a row."""
        self._gather = min(max(GATHER, GATHER_EACH * loops), LONGEST_GATHER)
        self._engine, self.spool, self._most_bytes = engine, spool, most_bytes
        self._unspooled: list[Record] = []
        self._added, self._stored = int(spool.size > 0), 0  # what a crash left counts as one
        self._batches = 0
        self._changed, self._hurry = threading.Condition(), threading.Event()
        self._closing = False
        self.problem: str | None = None
        self.dropped = 0
        self._thread = threading.Thread(target=self._drain, name="recorder", daemon=True)
        self._thread.start()

    def add(self, *records: Record) -> None:
        with self._changed:
            for record in records:
                room = self._most_bytes * (1 if isinstance(record, SampleRecord) else EVENT_ROOM)
                if self.spool.size >= room or len(self._unspooled) >= MOST_IN_MEMORY:
                    self.dropped += 1
                elif self._unspooled:  # after them, to keep the order
                    self._unspooled.append(record)
                else:
                    try:
                        self.spool.append(record)
                    except OSError:
                        self._unspooled.append(record)
            self._added += 1
            self._changed.notify_all()

    def flush(self) -> None:
        """Wait until everything added so far is stored."""
        with self._changed:
            wanted = self._added
            while self._stored < wanted:
                self._hurry.set()
                batches = self._batches
                if not self._changed.wait_for(lambda: self._stored >= wanted, PATIENCE) and batches == self._batches:
                    raise DatabaseError(self.problem or "it is too slow")

    def close(self) -> None:
        """What the database does not take in time stays in the spool, for the next start."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._hurry.set()
        self._thread.join(PATIENCE)
        with self._changed:
            self.spool.close()

    def _drain(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._stored < self._added or self._closing)
                if self._stored == self._added:
                    return
            self._hurry.wait(RETRY if self.problem else self._gather)
            self._hurry.clear()
            try:
                self._send()
                self.problem = None
            except (SQLAlchemyError, OSError) as error:
                if self.problem is None:
                    log.error("the log waits, because it cannot be stored: %s", cause(error))
                self.problem = cause(error)
                if self._closing:
                    return

    def _send(self) -> None:
        with self._changed:
            everything = self.spool.rotate()
            added, unspooled = (self._added, list(self._unspooled)) if everything else (self._stored, [])
        records = chain(self.spool.sending(), unspooled)
        while batch := list(islice(records, BATCH)):
            with self._engine.begin() as connection:
                store(connection, batch)
            self._batches += 1
        with self._changed:
            self.spool.sent()
            del self._unspooled[: len(unspooled)]
            self._stored = added
            self._changed.notify_all()
        if not everything:
            self._hurry.set()
