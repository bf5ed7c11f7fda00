"""The log as one JSON object a line."""

import json
import logging

from db.times import to_iso


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {"time": to_iso(record.created), "level": record.levelname.lower(), "message": record.getMessage()}
        entry |= getattr(record, "fields", {"source": record.name})
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)
