"""From the stamps of a table's rows to times, with what its headings, titles and name say about them."""

import re
from dataclasses import replace
from datetime import timedelta, timezone, tzinfo
from itertools import pairwise
from pathlib import Path

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.layout import split_cells
from sunahead.files.names import words
from sunahead.files.options import PowerOptions
from sunahead.files.rows import MAX_BAD_SHARE, Rows
from sunahead.files.stamps import dates_meant
from sunahead.files.table import Table
from sunahead.files.zones import DAY_S, localise_s, parse_zone, zone_in, zone_named

FIRST_DATE_S = 365 * DAY_S  # a logger that has lost its clock starts again from 1970
_ZONE_LINE = re.compile(
    r"(?im)^\W*(?:time ?zone|zeitzone|time reference|(?:all )?time(?:stamp)?s (?:are )?in)\b(.{1,80})"
)
_DATE_LINE = re.compile(r"(?im)^\W*(?:date|datum|fecha|day)\W+(\d{1,4}[-./]\d\d?[-./]\d{2,4})\W*$")
_YEAR_LAST_IN_NAME = re.compile(r"(?<!\d)\d\d[-_.]\d\d[-_.]20\d\d(?!\d)")
_SHORT_DATE_IN_NAME = re.compile(r"(?<!\d)(\d\d)(\d\d)(\d\d)(?!\d)")
_DATE_IN_NAME = re.compile(r"(?<!\d)(\d{4})[-_./]?(\d\d)[-_./]?(\d\d)(?!\d)")
_ORDER_IN_HEADING = {
    "dmy": r"\b(dd|tt)\W?mm\W?[yj]{2}",
    "mdy": r"\bmm\W?dd\W?yy",
    "ymd": r"\byy(yy)?\W?mm\W?dd",
}


def zone_of(heading: str, table: Table, site: Site, options: PowerOptions) -> tzinfo:
    """Return the zone of stamps without an offset: the option's, the file's own or the site's."""
    if options.power_timezone:
        return parse_zone(options.power_timezone, "--power-timezone")
    own, line = site.site.zone, _ZONE_LINE.search(table.preamble)
    stated = (zone_in(line[1], own) if line else None) or _zone_under_heading(table, own)
    # Windows names a zone by its winter offset and its cities: (UTC+01:00) Amsterdam, Berlin.
    is_own = line and re.search(r"\) ?[A-Z][a-z]", line[1]) and stated == zone_named("LST", own)
    return zone_in(heading, own) or (None if is_own else stated) or own


def _zone_under_heading(table: Table, own: tzinfo) -> tzinfo | None:
    """Return the zone from a small table of details above the readings: a name, or hours ahead of UTC."""
    rows = [split_cells(line, table.separator) for line in table.preamble.splitlines()]
    for headings, cells in pairwise(rows):
        for heading, cell in zip(headings, cells, strict=False):
            if len(cells) == len(headings) > 2 and re.fullmatch("time ?zone", words(heading)):
                is_hours = re.fullmatch(r"-?1?\d(\.\d+)?", cell)
                return timezone(timedelta(hours=float(cell))) if is_hours else zone_named(cell, own)
    return None


def order_hint(heading: str, table: Table, path: Path) -> str | None:
    """Return the order of dates that the heading spells out, or in which the first is the file name's."""
    for order, pattern in _ORDER_IN_HEADING.items():
        if re.search(pattern, heading, re.IGNORECASE):
            return order
    if (day := _day_in_name(path)) is None:
        return None
    first = [re.split(r"[ T](?=\d\d?:)", cell)[0] for cell in table.first_cells[:8]]
    first += [f"20{text}" for text in first if re.fullmatch(r"\d\d-\d\d-\d\d", text)]  # the year may be first
    orders = [order for text in first for order, meant in dates_meant(text[:80]).items() if meant == day]
    return orders[0] if len(orders) == 1 else None


def first_day(table: Table, path: Path, options: PowerOptions) -> int | None:
    """Return the day that the option, the file's name or a line above the table gives, if only one."""
    if options.date:
        return dates_meant(options.date).get("ymd")
    if (day := _day_in_name(path)) is not None:
        return day
    if options.date_order and (short := _SHORT_DATE_IN_NAME.search(path.name)):
        year, month, number = (short[1 + options.date_order.index(letter)] for letter in "ymd")
        return dates_meant(f"20{year}-{month}-{number}").get("ymd")
    for text in [*_YEAR_LAST_IN_NAME.findall(path.name), *_DATE_LINE.findall(table.preamble)][:1]:
        days = dates_meant(text.replace("_", "-"))
        meant = {days[options.date_order]} if options.date_order in days else set(days.values())
        return meant.pop() if len(meant) == 1 else None
    return None


def _day_in_name(path: Path) -> int | None:
    found = _DATE_IN_NAME.search(path.name) or _DATE_IN_NAME.search("/".join(path.parts[-4:]))
    return dates_meant("-".join(found.groups())).get("ymd") if found else None


def row_times_s(
    rows: Rows, groups: list[np.ndarray], zone: tzinfo, day: int | None, notes: list[str]
) -> np.ndarray:
    """Return each row's time, NaN where it has none. Each series passes midnight and autumn on its own.

    `day` is the first of a table that holds times of day only.
    """
    wall_s, is_local = rows.wall_s.copy(), np.isnan(rows.offsets_s)
    undated = wall_s < FIRST_DATE_S
    if wall_s.max() <= DAY_S:
        undated[:] = False
        for members in groups:
            wall_s[members] = _with_date(wall_s[members], day)
    elif undated.sum() > max(1, MAX_BAD_SHARE * undated.size):
        raise SunaheadError(f"{undated.sum()} rows have no date, or one in 1970. Fill in their dates.")
    elif undated.any():
        notes.append(f"rows left out that have no date, or one in 1970: {undated.sum()}.")
    times_s = wall_s - rows.offsets_s
    for members in groups:
        local = members[is_local[members]]
        times_s[local] = localise_s(wall_s[local], zone)
    if skipped := np.isnan(times_s).sum():
        notes.append(
            f"rows left out because {zone} skips their hour in spring: {skipped}. If the logger ignores "
            "daylight saving, give its fixed offset, as in --power-timezone=-08:00."
        )
    return np.where(undated, np.nan, times_s)


def with_dates_carried_down(rows: Rows) -> Rows:
    """Date all rows if only each day's first has its date, as under a spreadsheet's merged cell."""
    wall_s, undated = rows.wall_s, rows.wall_s <= DAY_S
    if undated[0] or not undated.any():
        return rows
    runs_on = np.diff(wall_s % DAY_S)[undated[1:]] >= -3600  # autumn repeats an hour
    if not (runs_on.all() and np.diff(wall_s[~undated] // DAY_S).all()):
        return rows
    dated = np.maximum.accumulate(np.where(undated, 0, np.arange(undated.size)))
    return replace(rows, wall_s=np.where(undated, wall_s + wall_s[dated] // DAY_S * DAY_S, wall_s))


def _with_date(clock_s: np.ndarray, day: int | None) -> np.ndarray:
    if day is None:
        raise SunaheadError(
            "it holds times of day but no date. Give the date as --date YYYY-MM-DD, "
            "or --date-order if the name has one of six digits."
        )
    steps = np.diff(clock_s, prepend=clock_s[0])
    # Only a log that otherwise runs forwards shows midnight by its jump back.
    midnights = steps < -DAY_S / 2 if (steps < 0).sum() <= 0.01 * steps.size + 1 else np.zeros(steps.size)
    return clock_s + (day + np.cumsum(midnights)) * DAY_S
