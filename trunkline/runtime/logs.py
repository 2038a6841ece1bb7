"""Logs: one readable line for each record, or one JSON object."""

from __future__ import annotations

import json
import logging
from datetime import UTC, datetime

from trunkline.model.text import printable


class _Formatter(logging.Formatter):
    def __init__(self, process: str, as_json: bool) -> None:
        super().__init__()
        self._process, self._as_json = process, as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC)
        level, message = record.levelname.lower(), record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            fields = {
                "time": moment.isoformat(timespec="milliseconds"),
                "level": level,
                "process": self._process,
                "logger": record.name,
                "message": message,
            }
            return json.dumps(fields | ({"traceback": trace} if trace else {}))
        clock = moment.astimezone().strftime("%Y-%m-%d %H:%M:%S.%f")[:-3]
        line = printable(f"{clock} {level:<7} {self._process}: {message}")
        return "\n".join([line, *(f"    {printable(part)}" for part in trace.splitlines())])


def start_logging(process: str, *, as_json: bool = False, verbose: bool = False) -> None:
    """Send this process's logs to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(process, as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("trunkline").setLevel(logging.DEBUG if verbose else logging.INFO)
