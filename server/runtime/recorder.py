"""Writing the log in the background, so that a slow database never delays a sample."""

import logging
import threading
from collections import deque
from itertools import islice

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from db.engine import DatabaseError, cause
from db.records import Record
from db.writes import store

BATCH = 500
MOST_WAITING = 100_000
RETRY = 1.0  # seconds
PATIENCE = 5.0  # seconds that `flush` waits

log = logging.getLogger(__name__)


class Recorder:
    """Records wait in order until the database has taken them."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._waiting: deque[Record] = deque()
        self._added = self._stored = 0
        self._changed = threading.Condition()
        self._closing = False
        self.problem: str | None = None
        self._thread = threading.Thread(target=self._drain, name="recorder", daemon=True)
        self._thread.start()

    def add(self, *records: Record) -> None:
        with self._changed:
            if len(self._waiting) < MOST_WAITING:
                self._waiting.extend(records)
                self._added += len(records)
                self._changed.notify_all()

    def flush(self) -> None:
        """Wait until everything added so far is stored."""
        with self._changed:
            wanted = self._added
            if not self._changed.wait_for(lambda: self._stored >= wanted, PATIENCE):
                raise DatabaseError(self.problem or "it is too slow")

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(PATIENCE)

    def _drain(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing)
                batch = list(islice(self._waiting, BATCH))
            if not batch:
                return
            try:
                with self._engine.begin() as connection:
                    store(connection, batch)
            except SQLAlchemyError as error:
                if self.problem is None:
                    log.error("the database refuses the log, which waits: %s", cause(error))
                self.problem = cause(error)
                threading.Event().wait(RETRY)
                continue
            with self._changed:
                for _ in batch:
                    self._waiting.popleft()
                self._stored += len(batch)
                self.problem = None
                self._changed.notify_all()
