"""Finding the pictures lately written below a folder, cheaply enough to do it every second."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sunahead.files.frames import is_picture

MAX_DEPTH = 8
DORMANT_S = 2 * 86400  # a sub-folder that has gained no file for this long holds an earlier day
SMALL_FOLDER = 32


@dataclass(frozen=True)
class _Listing:
    changed_ns: int | None  # None: list it again next time
    folders: list[Path]
    recent: list[Path]


class RecentPictures:
    """Years of older pictures cost one `stat` for each of their folders."""

    def __init__(self, root: Path, max_age_s: float) -> None:
        self._root, self._max_age_s = root, max_age_s
        self._listings: dict[Path, _Listing] = {}

    def look(self) -> dict[Path, tuple[int, int]]:
        """Return each one's size and time of change. Raises OSError if the folder itself cannot be read."""
        before, self._listings = self._listings, {}
        pictures = {}
        for path in self._walk(self._root, before, MAX_DEPTH):
            with suppress(OSError):  # removed since it was listed
                if self._is_recent(status := path.stat()):
                    pictures[path] = (status.st_size, status.st_mtime_ns)
        return pictures

    def _walk(self, folder: Path, before: dict[Path, _Listing], depth: int) -> Iterator[Path]:
        listing, changed_ns = before.get(folder), folder.stat().st_mtime_ns
        if listing is None or listing.changed_ns != changed_ns:
            listing = self._list(folder, changed_ns)
        self._listings[folder] = listing
        yield from listing.recent
        for child in listing.folders if depth else ():
            with suppress(OSError):
                yield from self._walk(child, before, depth - 1)

    def _list(self, folder: Path, changed_ns: int) -> _Listing:
        unchanged_s = abs(time.time() - changed_ns / 1e9)
        dormant = unchanged_s > DORMANT_S and folder != self._root
        folders, recent, files = [], [], 0
        with os.scandir(folder) as entries:
            for entry in entries:
                with suppress(OSError):
                    if entry.is_dir(follow_symlinks=False):
                        folders += [] if entry.name.startswith((".", "@")) else [folder / entry.name]
                    elif not dormant:
                        files += 1
                        if self._is_recent(entry.stat()) and is_picture(path := folder / entry.name):
                            recent.append(path)
        # A folder's time of change misses a file overwritten in place, and one added within the same tick.
        doubtful = 0 < files <= SMALL_FOLDER or unchanged_s < 2
        return _Listing(None if doubtful else changed_ns, folders, recent)

    def _is_recent(self, status: os.stat_result) -> bool:
        # Unlike the time of modification, ctime is always this machine's: an upload cannot backdate it.
        return abs(time.time() - status.st_ctime) < self._max_age_s
