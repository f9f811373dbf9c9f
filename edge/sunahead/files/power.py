"""Reading power, or irradiance, from CSV files as loggers and spreadsheets write them."""

import logging
import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import tzinfo
from itertools import islice
from math import nan
from pathlib import Path

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.columns import curtailed_column, power_column, time_columns
from sunahead.files.numbers import DECIMAL_MARKS, NumberReader, split_unit
from sunahead.files.options import DETECT_POWER, PowerOptions
from sunahead.files.stamps import DATE_ORDERS, StampReader, dates_meant, split_stamp
from sunahead.files.table import Table, clean, find_table
from sunahead.files.text import read_limited
from sunahead.files.units import to_plant_unit
from sunahead.files.zones import DAY_S, localise_s, parse_offset_s, parse_zone
from sunahead.observations import Reading, to_datetime

MAX_CSV_BYTES = 256 * 2**20
MAX_LINES = 10_000_000
MAX_BAD_ROW_SHARE = 0.05
_SPLIT_IT = "Split it, and give the folder that holds the parts."
_UNSET = {"", "0", "0.0", "0,0", "false", "falsch", "no", "n", "f", "off", "nan", "n/a", "null", "-"}

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PowerSeries:
    """Readings at their own rate, one for each time. `sunahead.minutes` takes them to minutes."""

    times_s: np.ndarray  # [readings] rising
    values: np.ndarray  # [readings] in the plant's unit, finite and not negative
    curtailed: np.ndarray  # [readings] bool
    notes: tuple[str, ...] = ()  # what was assumed or left out, for the user

    def readings(self) -> Iterator[Reading]:
        for time_s, value, curtailed in zip(self.times_s, self.values, self.curtailed, strict=True):
            yield Reading(to_datetime(time_s), float(value), bool(curtailed))


def read_power(path: Path, site: Site, options: PowerOptions = DETECT_POWER) -> PowerSeries:
    """Read a CSV file, or all in and below a folder, and log the notes. There is at least one reading."""
    paths = [path]
    if path.is_dir():
        paths = sorted(p for p in path.rglob("[!.]*") if p.suffix.lower() in (".csv", ".tsv") and p.is_file())
        if not paths:
            raise SunaheadError(f"{path} holds no CSV files. Give the power file, or a folder of them.")
    parts = [parse_power(read_limited(p, MAX_CSV_BYTES, _SPLIT_IT), p, site, options) for p in paths]
    notes = [note for part in parts for note in part.notes]
    columns = zip(*((part.times_s, part.values, part.curtailed) for part in parts), strict=True)
    series = parts[0] if len(parts) == 1 else _tidy(*map(np.concatenate, columns), notes)
    if not series.times_s.size:
        raise SunaheadError(f"{path}: every reading is missing. Check the export, or --power-column.")
    for note in series.notes[:10]:
        log.warning("%s", note)
    return series


def parse_power(content: bytes, path: Path, site: Site, options: PowerOptions = DETECT_POWER) -> PowerSeries:
    """Read the content of one CSV file. `path` names it in messages, and may hold its date."""
    notes: list[str] = []
    try:
        series = _parse(content, path, site, options, notes)
    except SunaheadError as error:
        raise SunaheadError(f"{path}: {error}") from None
    return PowerSeries(series.times_s, series.values, series.curtailed, tuple(f"{path}: {n}" for n in notes))


def _parse(content: bytes, path: Path, site: Site, options: PowerOptions, notes: list[str]) -> PowerSeries:
    if max(content.count(b"\n"), content.count(b"\r")) > MAX_LINES:
        raise SunaheadError(f"it has more than {MAX_LINES:,} lines. {_SPLIT_IT}")
    if options.date_order not in (None, *DATE_ORDERS):
        raise SunaheadError(f"--date-order must be one of {', '.join(DATE_ORDERS)}.")
    mark = DECIMAL_MARKS.get(options.decimal or "", options.decimal)
    if mark not in (None, *DECIMAL_MARKS.values()):
        raise SunaheadError("--decimal must be point or comma.")
    table = find_table(content, options.encoding)
    times = time_columns(table, options.time_column)
    flag = curtailed_column(table, options.curtailed_column)
    power = power_column(table, options.power_column, {*times, flag}, irradiance=site.plant is None)
    zone = _zone(" ".join(map(table.name, times)), site, options)

    def stamp_of(cells: list[str]) -> str:
        first = clean(cells[times[0]])
        return first if len(times) == 1 else f"{split_stamp(first)[0]} {clean(cells[times[1]])}"

    def all_stamps() -> Iterator[str]:
        return (stamp_of(cells) for _, cells in table.rows() if len(cells) > max(times))

    read_stamp = StampReader(zone, options.date_order, all_stamps)
    read_number = NumberReader(mark, table.separator, lambda: table.column(power))
    wall_s, offsets_s, values, curtailed = _read_rows(
        table, stamp_of, read_stamp, power, read_number, flag, notes
    ).T
    if wall_s.max() <= DAY_S:
        wall_s = _with_date(wall_s, path, options)
    times_s = wall_s - offsets_s
    times_s[np.isnan(offsets_s)] = localise_s(wall_s[np.isnan(offsets_s)], zone)
    if skipped := np.isnan(times_s).sum():
        notes.append(
            f"rows left out because {zone} skips their hour in spring: {skipped}. If the logger ignores "
            "daylight saving, give its fixed offset, as in --power-timezone=-08:00."
        )
    in_cells = next((unit for cell in islice(table.column(power), 100) if (unit := split_unit(cell)[1])), "")
    values = to_plant_unit(values, f"{table.name(power)} {in_cells}".strip(), options.power_unit, site, notes)
    return _tidy(times_s, values, curtailed > 0, notes)


def _zone(heading: str, site: Site, options: PowerOptions) -> tzinfo:
    """Return the zone of stamps without an offset: the option's, the column heading's or the site's."""
    stated = re.search(r"(?<![a-z])(UTC|GMT)(?![a-z])( ?[+-][\d:]+)?", heading, re.IGNORECASE)
    name = stated[0] if stated and parse_offset_s(stated[0]) is not None else site.site.timezone
    return parse_zone(options.power_timezone or name, "--power-timezone")


def _read_rows(
    table: Table,
    stamp_of: Callable[[list[str]], str],
    read_stamp: StampReader,
    power: int,
    read_number: NumberReader,
    flag: int | None,
    notes: list[str],
) -> np.ndarray:
    """Return [rows, 4]: wall time, offset, value (NaN if missing) and curtailment."""
    rows, bad_count, first_bad = array("d"), 0, ""
    for line, cells in table.rows():
        try:
            stamp = read_stamp(stamp_of(cells))
        except (ValueError, IndexError):
            text = clean(table.separator.join(cells))
            if re.search(r"\d[-/.:]\d+[-/.: ]\d|\d:\d|\d{8}", text):  # else blank, a total or a heading again
                bad_count, first_bad = (
                    bad_count + 1,
                    first_bad or f"line {line} has no valid time: {text[:60]!r}",
                )
            continue
        cell = clean(cells[power]) if power < len(cells) else ""
        try:
            value = read_number(cell) if cell else nan
        except ValueError:
            value = nan
            if re.search(r"\d", cell) and not cell.startswith("#"):  # else n/a, --- or #DIV/0!
                bad_count, first_bad = (
                    bad_count + 1,
                    first_bad or f"line {line} has no valid number: {cell[:60]!r}",
                )
        curtailed = flag is not None and flag < len(cells) and clean(cells[flag]).lower() not in _UNSET
        rows.extend((*stamp, value, curtailed))
    if not rows or bad_count > max(1, MAX_BAD_ROW_SHARE * len(rows) / 4):
        raise SunaheadError(
            f"{first_bad or 'no row has a valid time'} (unreadable rows: {bad_count}). Correct them, or say "
            "how to read them with --time-column, --date-order, --power-column or --decimal."
        )
    if bad_count:
        notes.append(f"unreadable rows left out: {bad_count}; {first_bad}.")
    return np.frombuffer(rows).reshape(-1, 4)


def _with_date(clock_s: np.ndarray, path: Path, options: PowerOptions) -> np.ndarray:
    """Return wall times for times of day, on the date of the option or of the file's name."""
    in_name = re.search(r"(?<!\d)(\d{4})[-_.]?(\d\d)[-_.]?(\d\d)(?!\d)", path.name)
    day = dates_meant(options.date or ("-".join(in_name.groups()) if in_name else "")).get("ymd")
    if day is None:
        raise SunaheadError("it holds times of day but no date. Give the date as --date YYYY-MM-DD.")
    steps = np.diff(clock_s, prepend=clock_s[0])
    # Only a log that otherwise runs forwards shows midnight by its jump back.
    midnights = steps < -DAY_S / 2 if (steps < 0).sum() <= 0.01 * steps.size + 1 else np.zeros(steps.size)
    return clock_s + (day + np.cumsum(midnights)) * DAY_S


def _tidy(times_s: np.ndarray, values: np.ndarray, curtailed: np.ndarray, notes: list[str]) -> PowerSeries:
    """Return the known readings in order, with repeated rows counted once and rivals for a time averaged."""
    known = np.isfinite(times_s) & np.isfinite(values)
    times_s, values, curtailed = times_s[known], values[known], curtailed[known]
    if (np.diff(times_s) <= 0).any():
        order = np.lexsort((values, times_s))
        times_s, values, curtailed = times_s[order], values[order], curtailed[order]
        new_time = np.diff(times_s, prepend=-np.inf) > 0
        distinct = new_time | (np.diff(values, prepend=-np.inf) != 0)
        group = np.cumsum(new_time) - 1
        counts = np.bincount(group, distinct)
        if rivals := (counts > 1).sum():
            notes.append(f"times with several different readings, whose mean is used: {rivals}.")
        times_s, values = times_s[new_time], np.bincount(group, values * distinct) / counts
        curtailed = np.bincount(group, curtailed) > 0
    return PowerSeries(times_s, values, curtailed, tuple(notes))
