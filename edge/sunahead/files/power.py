"""Reading power, or irradiance, from CSV files as loggers and spreadsheets write them."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import tzinfo
from itertools import islice
from pathlib import Path

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.columns import choose_columns
from sunahead.files.numbers import split_unit
from sunahead.files.options import DETECT_POWER, PowerOptions
from sunahead.files.rows import MAX_BAD_SHARE, read_rows
from sunahead.files.stamps import dates_meant
from sunahead.files.table import NoTableError, find_table
from sunahead.files.units import to_plant_unit
from sunahead.files.zones import DAY_S, localise_s, parse_offset_s, parse_zone
from sunahead.observations import Reading, to_datetime
from sunahead.text_files import read_limited

MAX_CSV_BYTES = 256 * 2**20
MAX_LINES = 5_000_000
MAX_NOTES = 10
FIRST_DATE_S = 365 * DAY_S  # a logger that has lost its clock starts again from 1970
_SPLIT_IT = "Split it, and give the folder that holds the parts."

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
    series = _read_folder(path, site, options) if path.is_dir() else _read_file(path, site, options)
    if not series.times_s.size:
        raise SunaheadError(f"{path}: every reading is missing. Check the export, or --power-column.")
    for note in series.notes[:MAX_NOTES]:
        log.warning("%s", note)
    return series


def parse_power(content: bytes, path: Path, site: Site, options: PowerOptions = DETECT_POWER) -> PowerSeries:
    """Read the content of one CSV file. `path` names it in messages, and may hold its date."""
    notes: list[str] = []
    try:
        series = _parse(content, path, site, options, notes)
    except SunaheadError as error:
        raise type(error)(f"{path}: {error}") from None
    return PowerSeries(series.times_s, series.values, series.curtailed, tuple(f"{path}: {n}" for n in notes))


def _read_file(path: Path, site: Site, options: PowerOptions) -> PowerSeries:
    return parse_power(read_limited(path, MAX_CSV_BYTES, _SPLIT_IT), path, site, options)


def _read_folder(folder: Path, site: Site, options: PowerOptions) -> PowerSeries:
    parts, notes = [], []
    for path in sorted(folder.rglob("[!.]*")):
        if path.suffix.lower() in (".csv", ".tsv") and path.is_file():
            try:
                parts.append(_read_file(path, site, options))
            except NoTableError:  # a day on which the logger wrote nothing
                notes.append(f"{path}: no readings.")
    if not parts:
        raise SunaheadError(f"{folder} holds no CSV file with readings. Give the power file, or its folder.")
    notes += [note for part in parts for note in part.notes]
    return _tidy(
        np.concatenate([part.times_s for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.curtailed for part in parts]),
        notes,
    )


def _parse(content: bytes, path: Path, site: Site, options: PowerOptions, notes: list[str]) -> PowerSeries:
    if max(content.count(b"\n"), content.count(b"\r")) > MAX_LINES:
        raise SunaheadError(f"it has more than {MAX_LINES:,} lines. {_SPLIT_IT}")
    table = find_table(content, options.encoding)
    columns = choose_columns(table, options, irradiance=site.plant is None)
    zone = _zone(" ".join(map(table.name, columns.times)), site, options)
    wall_s, offsets_s, values, curtailed = read_rows(table, columns, zone, options, notes).T
    undated = wall_s < FIRST_DATE_S
    if wall_s.max() <= DAY_S:
        wall_s = _with_date(wall_s, path, options)
    elif undated.any():
        if undated.sum() > max(1, MAX_BAD_SHARE * undated.size):
            raise SunaheadError(f"{undated.sum()} rows have no date, or one in 1970. Fill in their dates.")
        notes.append(f"rows left out that have no date, or one in 1970: {undated.sum()}.")
        values = np.where(undated, np.nan, values)
    times_s = wall_s - offsets_s
    times_s[np.isnan(offsets_s)] = localise_s(wall_s[np.isnan(offsets_s)], zone)
    if skipped := np.isnan(times_s).sum():
        notes.append(
            f"rows left out because {zone} skips their hour in spring: {skipped}. If the logger ignores "
            "daylight saving, give its fixed offset, as in --power-timezone=-08:00."
        )
    in_cells = {split_unit(cell)[1] for cell in islice(table.column(columns.power), 1000)} - {""}
    if len(in_cells) > 1:
        raise SunaheadError(f"the readings mix {' and '.join(sorted(in_cells))}. Export them in one unit.")
    values = to_plant_unit(
        values, " ".join([table.name(columns.power), *in_cells]), options.power_unit, site, notes
    )
    return _tidy(times_s, values, curtailed > 0, notes)


def _zone(heading: str, site: Site, options: PowerOptions) -> tzinfo:
    """Return the zone of stamps without an offset: the option's, the column heading's or the site's."""
    stated = re.search(r"(?<![a-z])(UTC|GMT)(?![a-z])( ?[+-][\d:]+)?", heading, re.IGNORECASE)
    name = stated[0] if stated and parse_offset_s(stated[0]) is not None else site.site.timezone
    return parse_zone(options.power_timezone or name, "--power-timezone")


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
