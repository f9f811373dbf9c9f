"""Choosing the columns that hold the time, and putting each row's stamp together from them."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice, pairwise

from sunahead.errors import SunaheadError
from sunahead.files.layout import clean
from sunahead.files.names import words
from sunahead.files.split_times import find_parts, parts_named, stamp_of_parts
from sunahead.files.stamps import NO_DATE, split_stamp, stamp_kind
from sunahead.files.table import SAMPLE_ROWS, NoTableError, Table

# Enough to see the time move on in a table with a row for each of a thousand inverters.
ROWS_SEARCHED = 3000
_TIME = re.compile(r"time|date|stamp|epoch|unix|utc|zeit|fecha|\bts?\b")
_START = re.compile(r"\b(start\w*|begin\w*|from|von|van|inicio|d[eé]but)\b")
_END = re.compile(r"\b(end|ende|ending|stop|to|until|bis|tot|fin)\b")
_STORED = re.compile(r"creat|updat|insert|receiv|upload|modif")  # when a database got the row
_HALF_DAY = re.compile(r"\s*[AP]M\s*", re.IGNORECASE)
_ZONE = re.compile(r"(time ?)?zone|tz|(utc|tz|gmt) ?offset")
_RANGE = re.compile(
    r"(.*?(\d\d?):(\d\d)(?::00(?:\.0+)?)?)(?:Z|[+-]\d\d:\d\d(?=/))? ?(?:[-\u2013~/]|to|bis) ?"
    r"(?:\S{6,}[ T])?(\d\d?):(\d\d)(?::00(?:\.0+)?)?(.*)"
)


@dataclass(frozen=True)
class TimeColumns:
    numbers: tuple[int, ...]  # from 0
    stamp_of: Callable[[list[str]], str]  # may raise ValueError or IndexError for a row that is no reading
    is_start: bool = False  # the table says that these are the starts of intervals
    is_range: bool = False  # each stamp names both ends, so a power is the interval's mean


def choose_time_columns(table: Table, wanted: str | None, reads_zone: bool) -> TimeColumns:
    """`reads_zone` is whether a column that names each row's zone counts."""
    sample = [cells for _, cells in islice(table.rows(), ROWS_SEARCHED) if re.search(r"\d", "".join(cells))]
    kinds = _kinds(sample[:SAMPLE_ROWS], len(table.headings))
    if wanted:
        whole = any(wanted in headings for headings in table.headings)
        names = [wanted] if whole else wanted.split("+")
        numbers = tuple(table.column_named(name.strip(), "--time-column") for name in names)
        parts = parts_named(numbers, table, kinds, sample)
    else:
        moving: dict[int, str | None] = {
            n: kind for n, kind in kinds.items() if kind == "date" or (kind and _changes(sample, n))
        }
        has_clock = {"stamp", "clock"} & set(moving.values())
        parts = None if "stamp" in moving.values() else find_parts(table, kinds, sample)
        parts = None if has_clock and parts and "clock" not in parts else parts
        numbers = tuple(parts.values()) if parts else _stamp_columns(table, kinds, moving, sample)
    heading = words(" ".join(map(table.name, numbers)))
    is_start = bool(_START.search(heading)) and not _END.search(heading)
    stamp_of = stamp_of_parts(parts) if parts else _stamp_of(numbers[0], numbers[-1])
    after = numbers[-1] + 1
    if sample and all(_HALF_DAY.fullmatch("".join(row[after : after + 1])) for row in sample[:SAMPLE_ROWS]):
        numbers, stamp_of = (*numbers, after), _with_half_day(stamp_of, after)
    if is_range := _holds_ranges(stamp_of, sample):
        stamp_of, is_start = _start_of_range(stamp_of), True
    for n in kinds if reads_zone else ():
        heading, first = words(table.name(n)), "".join(table.first_cells[n : n + 1])
        form = r"[A-Z]|[+-]\d\d:?\d\d$" + r"|[+-]?(1[0-4]|\d)$" * ("offset" in heading)
        if n not in numbers and _ZONE.fullmatch(heading) and re.match(form, first):
            return TimeColumns((*numbers, n), _with_zone(stamp_of, n), is_start, is_range)
    return TimeColumns(numbers, stamp_of, is_start, is_range)


def _stamp_columns(
    table: Table, kinds: dict[int, str | None], moving: dict[int, str | None], sample: list[list[str]]
) -> tuple[int, ...]:
    """Return the column of the stamps, or those of the date and of the time of day."""

    def of_kind(kind: str, among: dict[int, str | None]) -> list[int]:
        return [n for n in among if among[n] == kind]

    def called(pattern: re.Pattern[str] | str, columns: list[int]) -> list[int]:
        return [n for n in columns if re.search(pattern, words(table.name(n)))]

    # A column that never changes is a serial number or the time of the export, unless nothing changes.
    if not {"stamp", "clock", "count"} & set(moving.values()):
        moving = {n: kind for n, kind in kinds.items() if kind != "count" or len(sample) == 1}
    stamps, dates, clocks, counts = (of_kind(kind, moving) for kind in ("stamp", "date", "clock", "count"))
    # A power in watts can look like a spreadsheet's day number, so a count needs a name or the first place.
    counts = called(_TIME, counts) or counts[:1]
    midnights = [n for n in of_kind("stamp", kinds) if _is_midnights(table, n)]
    if clocks and not dates:
        dates = called(r"\b(date|day|datum)\b", of_kind("count", kinds)) or midnights
        stamps = [n for n in stamps if n not in dates]
    if clocks and dates and not stamps:
        # An interval's end may be on the next day, and only its start surely goes with the date.
        dates, clocks = (called(_START, each) or called("utc|gmt", each) or each for each in (dates, clocks))
        if len(dates) == len(clocks) == 1:
            return dates[0], clocks[0]
    found = stamps or clocks or (called(_TIME, counts) if dates else counts)
    if len(found) > 1:  # of the start and the end of an interval the end is meant; of two zones, UTC is surer
        found = called(_END, found) or found
        found = called(r"\b(utc|gmt)\b", found) or found
        found = [n for n in found if n not in called(_STORED, found)] or found
        if all(len({*map(clean, (row[n] for n in found))}) == 1 for row in sample if len(row) > found[-1]):
            found = found[:1]  # a chart's export repeats the time for each curve
    if len(found) == 1 and not (dates and clocks and not stamps):
        return (found[0],)
    if not found and dates:
        raise NoTableError(
            "found dates but no times of day. Export a row for each reading, an hour or less apart, "
            "or name the columns with --time-column."
        )
    if not found:
        raise NoTableError("no column holds times that change. Name the columns with --time-column.")
    raise SunaheadError(
        f"the time could be in any of the columns {table.listed(sorted({*found, *dates}))}. "
        "Choose with --time-column NAME, or --time-column DATE+TIME for two."
    )


def _kinds(sample: list[list[str]], width: int) -> dict[int, str | None]:
    """Return what most of each column's first cells are."""
    kinds = {}
    for n in range(width):
        tally = Counter(stamp_kind(clean(row[n])) for row in sample if n < len(row) and clean(row[n]))
        if tally["stamp"]:  # spreadsheets drop the time at midnight
            tally["stamp"] += tally.pop("date", 0)
        kinds[n] = max(tally.items(), key=lambda item: (item[1], item[0] is not None), default=(None, 0))[0]
    return kinds


def _changes(sample: list[list[str]], column: int) -> bool:
    cells = {clean(row[column]) for row in sample if column < len(row)}
    return len(list(islice(filter(stamp_kind, cells), 2))) > 1


def _is_midnights(table: Table, column: int) -> bool:
    return all(re.search(r"\b0?0:00(:00)?$|T00:00:00$|^$", cell) for cell in islice(table.column(column), 5))


def _stamp_of(date: int, clock: int) -> Callable[[list[str]], str]:
    if date == clock:
        return lambda cells: clean(cells[clock])

    def stamp_of(cells: list[str]) -> str:
        time = clean(cells[clock])
        time = split_stamp(time)[1] if time.startswith(NO_DATE) else time
        return f"{split_stamp(clean(cells[date]))[0]} {time}".strip()

    return stamp_of


def _with_half_day(stamp_of: Callable[[list[str]], str], column: int) -> Callable[[list[str]], str]:
    return lambda cells: f"{stamp_of(cells)} {clean(cells[column])}"


def _with_zone(stamp_of: Callable[[list[str]], str], zone: int) -> Callable[[list[str]], str]:
    def with_zone(cells: list[str]) -> str:
        stamp = stamp_of(cells)
        needs_zone = re.search(r"[ T]\d\d?:\d\d(:[\d.]+)?( ?[APap][Mm])?$", stamp)
        name = clean(cells[zone])
        return f"{stamp} {'+' * name.isdecimal()}{name}".strip() if needs_zone else stamp

    return with_zone


def _holds_ranges(stamp_of: Callable[[list[str]], str], sample: list[list[str]]) -> bool:
    """Return whether stamps are like 13:00-13:15. Unlike an offset, that end moves with its start."""
    try:
        matches = [_RANGE.fullmatch(stamp) for stamp in dict.fromkeys(map(stamp_of, sample[:SAMPLE_ROWS]))][
            :3
        ]
    except (ValueError, IndexError):
        return False
    lengths_min = [(60 * (int(m[4]) - int(m[2])) + int(m[5]) - int(m[3])) % 1440 if m else 0 for m in matches]
    return len(matches) > 1 and all(0 < one == other <= 60 for one, other in pairwise(lengths_min))


def _start_of_range(stamp_of: Callable[[list[str]], str]) -> Callable[[list[str]], str]:
    return lambda cells: _RANGE.sub(r"\1\6", stamp_of(cells))
