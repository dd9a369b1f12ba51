"""The controller's log, as text or JSON, one line a record."""

import json
import logging
from datetime import UTC, datetime

_EXTRAS = ("reroute", "state", "round", "openflow", "rest")


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        # The framework logs a traceback for every malformed message, which is no fault of ours.
        ours = record.name == "hitless" or record.name.endswith("app_manager")
        trace = self.formatException(record.exc_info) if record.exc_info and ours else ""
        if self._as_json:
            extras = {key: record.__dict__[key] for key in _EXTRAS if key in record.__dict__}
            fields = {"time": time, "level": level, "message": message, **extras}
            return json.dumps(fields | ({"traceback": trace} if trace else {}))
        line = message if message.isprintable() else repr(message)[1:-1]
        return f"{time} {level} {line}\n{trace}".rstrip()


def set_up(as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("hitless").setLevel(logging.INFO)
    logging.raiseExceptions = False  # A full disk under the log must not stop a reroute.
