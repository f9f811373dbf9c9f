"""The service's log: JSON lines for a journal, plain lines for a person, and no password in either."""

import json
import logging
import time
from collections import Counter
from typing import Any, TextIO

from sunahead.config.secret import redact
from sunahead.forecasting.message import Forecast, format_time
from sunahead.observations import to_datetime
from sunahead.safe_text import printable

MAX_LINES_A_MINUTE = 20  # from one place in the code, so that a flood of bad input cannot wear the disk
MAX_TEXT_CHARS = 4000


class Lines(logging.Formatter):
    """A record's `extra={"data": {...}}` becomes further keys of its JSON line."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": to_datetime(record.created).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": _clean(record.getMessage()),
        }
        if record.exc_info:
            line["traceback"] = redact(self.formatException(record.exc_info))[-MAX_TEXT_CHARS:]
        if self._as_json:
            data = {key: _clean(value) for key, value in getattr(record, "data", {}).items()}
            return json.dumps(line | data, default=_clean_text)
        # Messages may quote what a meter or a broker sent, which must not steer the terminal.
        message = printable(line["message"])
        return f"{line['time'][11:19]}Z {line['level']:7} {message}\n{line.get('traceback', '')}".rstrip()


class Throttle(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._minute = 0.0
        self._lines: Counter[tuple[str, int]] = Counter()

    def filter(self, record: logging.LogRecord) -> bool:
        if (minute := time.monotonic() // 60) != self._minute:
            self._minute, self._lines = minute, Counter()
        self._lines[record.pathname, record.lineno] += 1
        return self._lines[record.pathname, record.lineno] <= MAX_LINES_A_MINUTE


def start_logging(stream: TextIO, level: int = logging.INFO) -> None:
    """Log to `stream`, as JSON unless it is a terminal. Other libraries are heard from warnings upwards."""
    handler = logging.StreamHandler(stream)
    handler.setFormatter(Lines(as_json=not stream.isatty()))
    handler.addFilter(Throttle())
    logging.basicConfig(handlers=[handler], level=max(level, logging.WARNING), force=True)
    logging.getLogger("sunahead").setLevel(level)
    logging.captureWarnings(True)


def _clean(value: Any) -> Any:
    return _clean_text(value) if isinstance(value, str) else value


def _clean_text(value: object) -> str:
    return redact(str(value))[:MAX_TEXT_CHARS]


def log_forecast(log: logging.Logger, forecast: Forecast) -> None:
    issued_at, flags = format_time(forecast.issued_at), list(forecast.flags)
    data = {"issued_at": issued_at, "mode": forecast.mode, "flags": flags, "model": forecast.model}
    log.info("Forecast for %s: %s.", issued_at, ", ".join([forecast.mode, *flags]), extra={"data": data})
