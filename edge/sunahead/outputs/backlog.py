"""Forecasts that the broker has not received, kept through outages and restarts.

Each is one gzipped message, NUMBER.json.gz, so a power cut can harm only the one being written.
"""

import gzip
import logging
import zlib
from collections.abc import Container
from contextlib import suppress
from itertools import islice
from pathlib import Path

from sunahead.atomic import write_atomically

BLOCK_BYTES = 4096  # what a file takes on disk is a multiple of this
MAX_HELD_BYTES = 8 << 20  # in memory, while the disk cannot be written
log = logging.getLogger(__name__)


class Backlog:
    """Oldest first. Past `max_bytes` the oldest give way, and are counted in `dropped`."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self.folder, self._max_bytes = folder, max_bytes
        self._sizes: dict[int, int] = {}
        self._held: dict[int, bytes] = {}
        self.dropped = 0
        with suppress(OSError):
            for path in sorted(folder.glob(f"{'[0-9]' * 12}.json.gz")):
                self._sizes[int(path.name[:12])] = on_disk(path.stat().st_size)
        self._bytes, self._last = sum(self._sizes.values()), max(self._sizes, default=0)

    def __len__(self) -> int:
        return len(self._sizes)

    @property
    def spare_bytes(self) -> int:
        return self._max_bytes - self._bytes

    def add(self, message: bytes) -> None:
        """Keep a message, in memory until `save`."""
        self._last += 1
        self._held[self._last] = gzip.compress(message, compresslevel=6)
        self._sizes[self._last] = on_disk(len(self._held[self._last]))
        self._bytes += self._sizes[self._last]
        while self._bytes > self._max_bytes or sum(map(len, self._held.values())) > MAX_HELD_BYTES:
            self.remove(next(iter(self._sizes if self._bytes > self._max_bytes else self._held)))
            self.dropped += 1

    def save(self) -> None:
        """Write what is only in memory. After an OSError it stays there, for the next call."""
        for number in list(self._held):
            write_atomically(self._path(number), self._held[number])
            del self._held[number]

    def oldest(self, count: int, passing_over: Container[int] = ()) -> dict[int, bytes]:
        """Return up to `count` messages by number. They stay until they are removed."""
        messages = {}
        for number in list(islice((each for each in self._sizes if each not in passing_over), count)):
            try:
                message = gzip.decompress(self._held.get(number) or self._path(number).read_bytes())
            except (OSError, EOFError, zlib.error):
                message = b""
            if message:
                messages[number] = message
            else:
                log.warning("Dropped the damaged stored forecast %s.", self._path(number))
                self.remove(number)
                self.dropped += 1
        return messages

    def remove(self, number: int) -> None:
        self._bytes -= self._sizes.pop(number, 0)
        if self._held.pop(number, None) is None:
            with suppress(OSError):  # on a read-only disk it is sent again after a restart, which is harmless
                self._path(number).unlink()

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:012d}.json.gz"


def on_disk(size_bytes: int) -> int:
    return -(-size_bytes // BLOCK_BYTES) * BLOCK_BYTES
