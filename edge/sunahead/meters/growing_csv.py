"""A meter that is a CSV file which a logger keeps adding rows to."""

import codecs
import math
import re
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sunahead.config.meter import CsvMeter, MeterInput, PowerInput
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.faults import Faults
from sunahead.files.options import PowerOptions
from sunahead.files.power import PowerSeries, parse_column, parse_power
from sunahead.meters import MAX_AGE_S, MAX_AHEAD_S
from sunahead.meters.feed import holds
from sunahead.meters.scaling import Convert, converter
from sunahead.observations import Reading, to_seconds
from sunahead.pacing import Pace
from sunahead.text_files import unicode_encoding

# Only the two ends of the file are read, so a log of years costs what one of a day does.
HEAD_BYTES = 32 * 1024  # titles and column names, and the news in a file that has its newest row first
OVERLAP_BYTES = 16 * 1024  # rows already seen, which show the reader what the new ones should look like
MAX_TAIL_BYTES = 512 * 1024


class GrowingCsv:
    def __init__(self, site: Site, settings: CsvMeter, quantity: MeterInput | None = None) -> None:
        """`quantity` is the section that names this file; by default the site's meter."""
        quantity = quantity or site.meter
        self.faults = Faults()
        self._site, self._pattern = site, settings.path
        keys = settings.model_dump(exclude={"path"})
        if isinstance(quantity, PowerInput):
            keys["power_unit"] = f"{'-' if quantity.scale < 0 else ''}{quantity.unit}"
            keys["power_scale"] = None if abs(quantity.scale) == 1 else str(abs(quantity.scale))
        self._options = PowerOptions(**keys)
        # Power is scaled and checked by the reader of power files. Any other column is taken as it stands.
        self._convert = None if isinstance(quantity, PowerInput) else converter(site, quantity)
        self._max_age_s = math.inf if holds(quantity) else MAX_AGE_S
        self._pace = Pace(site.meter.interval_s)
        self._seen: tuple[Path, int, int] | None = None  # file, size and time of change
        self._times_s = np.empty(0)  # of the rows last read
        self._latest_s = -math.inf  # of the rows delivered

    def poll(self, now: datetime) -> list[Reading]:
        if not self._pace.due(now):
            return []
        try:
            series = self._read_changes()
        except OSError as error:
            self.faults.add(
                "unreachable", f"Cannot read {self._pattern}: {error.strerror}. Check meter.csv.path."
            )
        except SunaheadError as error:
            self.faults.add("rejected", _with_site_keys(str(error)))
        else:
            return [] if series is None else self._news(series, to_seconds(now))
        return []

    def close(self) -> None:
        """The file is open only during a poll."""

    def _read_changes(self) -> PowerSeries | None:
        pattern = self._pattern
        paths = pattern.parent.glob(re.sub(r"\*+", "*", pattern.name)) if "*" in pattern.name else [pattern]
        path = max(filter(Path.is_file, paths), key=lambda p: (p.stat().st_mtime_ns, p), default=None)
        if path is None:
            raise FileNotFoundError(0, "there is no such file")
        status, before = path.stat(), self._seen
        if (state := (path, status.st_size, status.st_mtime_ns)) == before:
            return None
        known_bytes = before[1] if before and before[0] == path and before[1] <= status.st_size else 0
        with path.open("rb") as stream:
            content = _both_ends(stream, max(known_bytes - OVERLAP_BYTES, status.st_size - MAX_TAIL_BYTES))
        self._seen = state
        parse = parse_column if self._convert else parse_power
        return parse(content, path, self._site, self._options) if content else None

    def _news(self, series: PowerSeries, now_s: float) -> list[Reading]:
        if self._latest_s > now_s + MAX_AHEAD_S:  # the clock was set back
            self._latest_s = -math.inf
        times_s, before_s = series.times_s, self._times_s
        self._times_s, added_s = times_s, np.setdiff1d(times_s, before_s)
        oldest_s = self._max_age_s + (series.interval_s or 0) * series.averaged
        if added_s.size and not -oldest_s <= added_s[-1] - now_s <= MAX_AHEAD_S:
            # Under a clock that is ahead, older rows would pass for the present.
            stamp = np.datetime64(int(added_s[-1]), "s")
            self.faults.add(
                "rejected",
                f"The newest row of {self._pattern} is stamped {stamp} UTC. "
                "Check the logger's clock and meter.csv.power_timezone.",
            )
            return []
        new = (times_s > self._latest_s) & (times_s >= now_s - oldest_s) & (times_s <= now_s + MAX_AHEAD_S)
        self._latest_s = times_s[new].max(initial=self._latest_s)
        # A few rows may take a gap for the logger's pace, so only the length of a mean is passed on.
        series = series if series.averaged else replace(series, intervals_s=None)
        readings = list(series.select(new).readings())
        return self._converted(readings, self._convert) if self._convert else readings

    def _converted(self, rows: list[Reading], convert: Convert) -> list[Reading]:
        readings = []
        for row in rows:
            try:
                readings.append(Reading(row.time, convert(row.value)))
            except SunaheadError as error:
                self.faults.add("rejected", str(error))
                readings.clear()  # what came before a bad row no longer holds
        return readings


def _both_ends(stream: BinaryIO, tail_start: int) -> bytes:
    """Return the whole lines at the start of a file, and those from `tail_start` on.

    A last line without its line end is left out: the logger may have written 12 of 1250.
    """
    head = stream.read(HEAD_BYTES)
    encoding = unicode_encoding(head)
    if encoding.startswith("utf-8"):
        encoding = "latin-1"  # keeps every byte, whatever the code page is
    elif not encoding.endswith("e"):
        encoding += "-le" if head.startswith(codecs.BOM_UTF16_LE) else "-be"
    if tail_start <= HEAD_BYTES:
        text = (head + stream.read(MAX_TAIL_BYTES)).decode(encoding, "replace")
    else:
        stream.seek(tail_start - tail_start % 4)  # on a character, also in UTF-16 and UTF-32
        tail = stream.read(MAX_TAIL_BYTES + 4).decode(encoding, "replace")
        text = _whole_lines(head.decode(encoding, "replace")) + re.sub(r"^[^\r\n]*", "", tail, count=1)
    return _whole_lines(text).encode(encoding)


def _whole_lines(text: str) -> str:
    return text[: max(text.rfind("\n"), text.rfind("\r")) + 1]


def _with_site_keys(message: str) -> str:
    """The CSV reader's remedies name command-line options. Here they are keys of the site file."""
    message = re.sub(r"--power-unit=-\S+(?=\.$)", "meter.scale: -1", message).replace(
        "--power-unit", "meter.unit"
    )
    message = message.replace("--power-scale", "meter.scale")
    return re.sub(r"(?<=\s)--([a-z-]+)", lambda option: f"meter.csv.{option[1].replace('-', '_')}", message)
