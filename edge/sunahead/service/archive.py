"""The archive of frames, readings and forecasts: ordinary files, in a folder for each UTC day."""

import json
import math
import os
import re
import shutil
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path

import cv2

from sunahead.atomic import write_atomically
from sunahead.config.archive import ArchiveSettings
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.frames import FrameFiles, find_frames
from sunahead.files.options import PowerOptions
from sunahead.files.power import PowerSeries, read_power
from sunahead.forecasting.message import Forecast
from sunahead.imaging.hdr import develop
from sunahead.observations import Frame, Reading, to_seconds
from sunahead.solar.plant import Plant
from sunahead.text_files import read_limited

FORMAT = 2  # 2 added the columns after `curtailed`
LABEL = "archive.json"
DAY_NAME = re.compile(r"\d{4}-\d\d-\d\d")
JPEG_QUALITY = 92
MAX_WAITING_READINGS = 10_000
GB = 10**9
PLANT_HEADING = "time,power_kw,curtailed,availability,limit_kw,irradiance_w_m2,reference_kw,averaged_s\n"
PYRANOMETER_HEADING = "time,irradiance_w_m2,curtailed,averaged_s\n"


@dataclass(frozen=True, eq=False)
class Archive:
    frames: list[FrameFiles]  # empty for a site without a camera
    power: PowerSeries


def read_archive(folder: Path, site: Site) -> Archive:
    """Return all that a device has archived in `folder`, or in a copy that has only some of its days."""
    _check_label(folder, site)
    if not any(folder.glob("*/readings.csv")):
        raise SunaheadError(f"The archive {folder} holds no readings. Training needs a site with a meter.")
    frames = find_frames(folder, site) if any(folder.glob("*/*.jpg")) else []
    return Archive(
        frames, read_power(folder, site, PowerOptions(power_column="2", power_unit=Plant(site).unit))
    )


class ArchiveWriter:
    """Every method raises SunaheadError or OSError when it cannot write, and works again once it can."""

    def __init__(self, site: Site, settings: ArchiveSettings, default_folder: Path) -> None:
        self._site, self._settings, self._folder = site, settings, settings.path or default_folder
        self._day_bytes: dict[str, int] | None = None  # measured at the first write
        self._readings: list[Reading] = []
        self._kept: deque[float] = deque(maxlen=2048)  # intervals that have their frame, in any order
        self._heading = PLANT_HEADING if site.plant else PYRANOMETER_HEADING

    @property
    def size_bytes(self) -> int:
        return sum((self._day_bytes or {}).values())

    def add_frame(self, frame: Frame) -> None:
        if (interval := to_seconds(frame.time) // self._settings.frame_interval_s) in self._kept:
            return
        picture = cv2.cvtColor(develop(frame, self._settings.frame_height_px), cv2.COLOR_RGB2BGR)
        content = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1].tobytes()
        day = _day_of(frame.time)
        path = self._folder / day / f"{frame.time.astimezone(timezone.utc):%Y%m%dT%H%M%SZ}.jpg"
        if not path.exists():  # a clock that was set back must not overwrite what is there
            self._make_room(day, len(content))
            write_atomically(path, content)
            self._count(day, len(content))
        self._kept.append(interval)

    def add_readings(self, readings: Iterable[Reading]) -> None:
        """Hold readings until `flush`, which spares the disk a write each second."""
        self._readings += readings
        del self._readings[:-MAX_WAITING_READINGS]

    def add_forecast(self, forecast: Forecast) -> None:
        if forecast.mode != "night":
            self._append(_day_of(forecast.issued_at), "forecasts.jsonl", "", forecast.to_json() + "\n")

    def flush(self) -> None:
        for day in sorted({_day_of(reading.time) for reading in self._readings}):
            rows = [self._row(reading) for reading in self._readings if _day_of(reading.time) == day]
            self._widen(day)
            self._append(day, "readings.csv", self._heading, "".join(rows))
            self._readings = [reading for reading in self._readings if _day_of(reading.time) != day]

    def _row(self, reading: Reading) -> str:
        stamp = (
            reading.time.astimezone(timezone.utc).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        )
        beside = (reading.availability, reading.limit, reading.irradiance, reading.reference)
        more = [*(beside if self._site.plant else ()), reading.interval_s if reading.averaged else None]
        return ",".join([stamp, _cell(reading.value), f"{reading.curtailed:d}", *map(_cell, more)]) + "\n"

    def _widen(self, day: str) -> None:
        """Give a day that was begun in format 1 the further columns, empty."""
        self._days()  # which refuses another's folder
        if not (path := self._folder / day / "readings.csv").exists():
            return
        with path.open("rb") as stream:
            if not stream.readline().endswith(b",curtailed\n"):
                return
            padding = b"," * (self._heading.count(",") - 2) + b"\n"
            rows = [row[:-1] + padding for row in stream if row.endswith(b"\n")]
            before = stream.tell()
        write_atomically(path, content := self._heading.encode() + b"".join(rows))
        self._count(day, len(content) - before)

    def _append(self, day: str, name: str, heading: str, lines: str) -> None:
        self._make_room(day, len(heading + lines))
        (self._folder / day).mkdir(exist_ok=True)
        with (self._folder / day / name).open("a+b") as stream:
            before = whole = stream.seek(0, os.SEEK_END)
            stream.seek(max(0, before - 1))
            if stream.read(1) not in (b"", b"\n"):  # a power cut or a full disk tore the last line
                stream.seek(0)
                whole = stream.truncate(stream.read().rfind(b"\n") + 1)
            written = stream.write((lines if whole else heading + lines).encode())
        self._count(day, whole + written - before)

    def _count(self, day: str, size_bytes: int) -> None:
        days = self._days()
        days[day] = days.get(day, 0) + size_bytes

    def _make_room(self, day: str, size_bytes: int) -> None:
        """Delete the oldest days that stand in the way of writing to `day`."""
        days, settings = self._days(), self._settings
        older = sorted(name for name in days if name < day)
        while self.size_bytes + size_bytes > settings.max_gb * GB:
            if not older:
                raise SunaheadError("Paused: the newest day alone fills archive.max_gb. Raise that limit.")
            self._delete(older.pop(0))
        short_bytes = settings.min_free_gb * GB + size_bytes - shutil.disk_usage(self._folder).free
        if short_bytes > 0:
            # The archive's own growth is met by one day. If that is not enough, something else has filled
            # the disk, and deleting more would only hand it the whole archive.
            if not older or days[older[0]] < short_bytes:
                raise SunaheadError(
                    f"Paused: the disk of {self._folder} has less than archive.min_free_gb free."
                )
            self._delete(older[0])

    def _delete(self, day: str) -> None:
        if (self._folder / day).exists():
            shutil.rmtree(self._folder / day)
        del self._days()[day]

    def _days(self) -> dict[str, int]:
        if self._day_bytes is None or not (self._folder / LABEL).exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            names = [path.name for path in self._folder.iterdir() if path.name != "lost+found"]
            # Days get deleted, so a folder with anyone else's files is never adopted.
            is_new = all(name.startswith(".") for name in names)
            owner, version = (self._site.site.name, 0) if is_new else _check_label(self._folder, self._site)
            if owner != self._site.site.name:
                raise SunaheadError(f"{self._folder} is the archive of {owner!r}. Change archive.path.")
            if version < FORMAT:
                label = {"format": FORMAT, "site": owner, "unit": Plant(self._site).unit}
                write_atomically(self._folder / LABEL, json.dumps(label).encode())
            self._day_bytes = {
                name: sum(path.stat().st_size for path in (self._folder / name).iterdir())
                for name in names
                if DAY_NAME.fullmatch(name)
            }
        return self._day_bytes


def _check_label(folder: Path, site: Site) -> tuple[str, int]:
    """Return the name of the site whose archive this is, and its format."""
    try:
        label = json.loads(read_limited(folder / LABEL, 1024, ""))
        too_new, name, unit = label["format"] > FORMAT, label.get("site"), label.get("unit")
    except (SunaheadError, OSError, ValueError, KeyError, TypeError, RecursionError):
        raise SunaheadError(
            f"{folder} is not an archive: it has no readable {LABEL}. A device starts one in an empty folder."
        ) from None
    if too_new:
        raise SunaheadError(f"The archive {folder} has the newer format {label['format']}. Upgrade Sunahead.")
    if unit != Plant(site).unit:
        raise SunaheadError(f"The archive {folder} is in {unit}, unlike this site. Use its own site file.")
    return str(name), label["format"]


def _day_of(time: datetime) -> str:
    return time.astimezone(timezone.utc).date().isoformat()


def _cell(number: float | None) -> str:
    return "" if number is None or math.isnan(number) else f"{number:.4f}"
