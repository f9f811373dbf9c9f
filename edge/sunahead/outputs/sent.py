"""Forecasts that the broker has taken, kept so that a historian can ask for them again.

Each file, NUMBER-HOUR.jsonl.gz, holds some forecasts of one hour since 1970, and is written once.
"""

import gzip
import json
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from sunahead.atomic import write_atomically
from sunahead.outputs.backlog import MAX_HELD_BYTES, on_disk

SAVE_EVERY = 15  # forecasts; a file for each would wear the disk, and a power cut loses only copies
_NAME = re.compile(r"(\d{12})-(\d{1,9})\.jsonl\.gz")
log = logging.getLogger(__name__)


class SentForecasts:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[tuple[int, int], int] = {}  # bytes on disk by number and hour, oldest first
        self._held: dict[float, bytes] = {}  # by issue time, until `save`
        with suppress(OSError):
            for path in sorted(folder.iterdir()):
                if name := _NAME.fullmatch(path.name):
                    self._files[int(name[1]), int(name[2])] = on_disk(path.stat().st_size)

    def add(self, message: bytes, max_bytes: int) -> None:
        if (issued_s := _issued_s(message)) is not None:
            self._held[issued_s] = message
        if len(self._held) >= SAVE_EVERY:
            self.save(max_bytes)

    def save(self, max_bytes: int) -> None:
        """Write what is only in memory, and delete the oldest files past `max_bytes`."""
        with suppress(OSError):  # the parts that cannot do without the disk report it
            for hour in sorted(set(map(_hour, self._held)) if max_bytes > 0 else ()):
                times_s = [time_s for time_s in self._held if _hour(time_s) == hour]
                content = gzip.compress(b"\n".join(self._held[time_s] for time_s in times_s), compresslevel=6)
                key = next(reversed(self._files), (0, 0))[0] + 1, hour
                write_atomically(self._path(*key), content)
                self._files[key] = on_disk(len(content))
                for time_s in times_s:
                    del self._held[time_s]
        while sum(map(len, self._held.values())) > min(MAX_HELD_BYTES, max(max_bytes, 0)):
            del self._held[next(iter(self._held))]
        excess_bytes = sum(self._files.values()) - max_bytes
        while self._files and excess_bytes > 0:
            oldest = next(iter(self._files))
            excess_bytes -= self._files.pop(oldest)
            with suppress(OSError):
                self._path(*oldest).unlink()

    def between(self, first_s: float, last_s: float) -> Iterator[bytes]:
        """Yield those issued from `first_s` to `last_s`, oldest first, reading an hour at a time."""
        hours = {hour for _, hour in self._files} | set(map(_hour, self._held))
        for hour in sorted(hour for hour in hours if _hour(first_s) <= hour <= _hour(last_s)):
            messages = self._read(hour)
            yield from (messages[time_s] for time_s in sorted(messages) if first_s <= time_s <= last_s)

    def _read(self, hour: int) -> dict[float, bytes]:
        lines = []
        for path in [self._path(*key) for key in self._files if key[1] == hour]:
            try:
                lines += gzip.decompress(path.read_bytes()).splitlines()
            except (OSError, EOFError, zlib.error):
                log.warning("Passed over the damaged stored forecasts %s.", path)
        stored = {time_s: line for line in lines if (time_s := _issued_s(line)) is not None}
        return stored | {time_s: line for time_s, line in self._held.items() if _hour(time_s) == hour}

    def _path(self, number: int, hour: int) -> Path:
        return self._folder / f"{number:012d}-{hour}.jsonl.gz"


def _hour(time_s: float) -> int:
    return int(time_s // 3600)


def _issued_s(message: bytes) -> float | None:
    try:
        return datetime.fromisoformat(json.loads(message)["issued_at"].replace("Z", "+00:00")).timestamp()
    except (ValueError, TypeError, KeyError, AttributeError):
        return None
