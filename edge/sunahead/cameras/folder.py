"""A camera that is a folder: something else takes the pictures and leaves them there."""

from datetime import datetime
from itertools import islice
from pathlib import Path

from sunahead.cameras.pictures import FROZEN, Repeats, shrink
from sunahead.cameras.recent_pictures import RecentPictures
from sunahead.config.camera import FolderCamera
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.faults import Faults
from sunahead.files.frames import FrameFiles, group_frames, read_frame
from sunahead.files.options import FrameOptions
from sunahead.imaging.hdr import check_frame
from sunahead.observations import Frame, to_seconds
from sunahead.pacing import Pace

MAX_AGE_S, MAX_AHEAD_S = 1800, 120
SETTLE_S = 10  # an upload or a bracket that has not grown for this long is as complete as it will get
MAX_FRAMES_AT_ONCE = 16  # bounds a poll's memory; the next polls take the rest


class WatchedFolder:
    def __init__(self, site: Site, settings: FolderCamera) -> None:
        self.faults = Faults()
        self._site, self._settings = site, settings
        self._options = FrameOptions(frame_time="mtime" if settings.time == "modified" else None)
        self._pace, self._repeats = Pace(1), Repeats()
        self._tree = RecentPictures(settings.path, MAX_AGE_S)
        self._files: dict[Path, tuple[int, int]] | None = None
        self._frames: list[FrameFiles] = []
        self._unstamped: set[Path] = set()
        self._changed_s: dict[Path, float] = {}
        self._current: set[datetime] = set()  # found to be stamped near the present
        self._done: set[datetime] = set()  # decoded, or given up on
        self._decoded: set[datetime] = set()
        self._bracket_size = 1

    def poll(self, now: datetime) -> list[Frame]:
        if not self._pace.due(now):
            return []
        now_s, first_look = to_seconds(now), self._files is None
        try:
            self._notice(self._tree.look(), now_s)
        except OSError as error:
            cause = f"Cannot read the folder {self._settings.path}: {error.strerror}"
            self.faults.add("unreachable", f"{cause}. Check camera.folder.path.")
            return []
        waiting = [files for files in self._frames if files.time not in self._done]
        self._current = {
            files.time
            for files in waiting
            if files.time in self._current or self._is_current(files, now_s, complain=not first_look)
        }
        # The newest first, since the next forecast needs them most.
        read = (self._read(files, now_s) for files in reversed(waiting) if files.time in self._current)
        frames = list(islice(filter(None, read), MAX_FRAMES_AT_ONCE))[::-1]
        if self._settings.delete:
            self._delete_read(now_s)
        return frames

    def close(self) -> None:
        """Nothing stays open between polls."""

    def _notice(self, files: dict[Path, tuple[int, int]], now_s: float) -> None:
        if files != (before := self._files or {}):
            self._changed_s = {
                path: self._changed_s[path] if before.get(path) == state else now_s
                for path, state in files.items()
            }
            self._frames, unstamped = group_frames(files, self._site, self._options)
            # A stalled upload that goes on, or a name used again after the clock was set back.
            rewritten = {
                path for path, (size, _) in files.items() if path in before and before[path][0] != size
            }
            self._done &= {frame.time for frame in self._frames if rewritten.isdisjoint(frame.paths)}
            self._decoded &= self._done
            self._unstamped = {
                path for path in unstamped if self._changed_s[path] == now_s or path in self._unstamped
            }
        self._files = files
        # Its EXIF data may be yet to come, and `latest.jpg` beside properly named files is no fault.
        for path in [path for path in self._unstamped if self._is_settled((path,), now_s)]:
            self._unstamped.remove(path)
            if not self._frames:
                message = f"{path} has no time in its name or EXIF data. Set camera.folder.time to modified."
                self.faults.add("rejected", message)

    def _is_current(self, files: FrameFiles, now_s: float, complain: bool) -> bool:
        ahead_s = to_seconds(files.time) - self._site.camera.clock_ahead_s - now_s
        if -MAX_AGE_S <= ahead_s <= MAX_AHEAD_S:
            return True
        self._done.add(files.time)
        if complain or ahead_s > 0:
            when = f"{abs(ahead_s) / 60:.0f} minutes {'ahead' if ahead_s > 0 else 'ago'}"
            self.faults.add(
                "rejected",
                f"{files.paths[0]} is stamped {when}. "
                "Check the camera's clock and site.timezone, or set camera.folder.time to modified.",
            )
        return False

    def _is_settled(self, paths: tuple[Path, ...], now_s: float) -> bool:
        return all(abs(now_s - self._changed_s[path]) >= SETTLE_S for path in paths)

    def _read(self, files: FrameFiles, now_s: float) -> Frame | None:
        """Return the frame as soon as it is whole, which a bracket is when as large as the one before."""
        settled = self._is_settled(files.paths, now_s)
        earlier = [len(other.paths) for other in self._frames if other.time < files.time]
        self._bracket_size = earlier[-1] if earlier else self._bracket_size
        if len(files.paths) < self._bracket_size and not settled:
            return None
        try:
            frame = read_frame(files, self._site)
            check_frame(frame)
        except SunaheadError as error:
            if settled:
                self._done.add(files.time)
                self.faults.add("rejected", str(error))
            return None
        self._done.add(files.time)
        self._decoded.add(files.time)
        if self._repeats.seen_before(frame.images):
            self.faults.add("frozen", FROZEN)
            return None
        return Frame(frame.time, tuple(map(shrink, frame.images)), frame.exposures_s)

    def _delete_read(self, now_s: float) -> None:
        for files in self._frames:
            if files.time in self._decoded and self._is_settled(files.paths, now_s):
                self._bracket_size = len(files.paths)
                try:
                    for path in files.paths:
                        path.unlink(missing_ok=True)
                except OSError as error:
                    cause = f"Cannot delete {error.filename}: {error.strerror}"
                    self.faults.add("rejected", f"{cause}. Let the service write to the folder.")
                    self._changed_s.update(dict.fromkeys(files.paths, now_s))  # not again at once
