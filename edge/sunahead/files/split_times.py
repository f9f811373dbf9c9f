"""Times that are split over columns of whole numbers: year, day of the year and HHMM, and the like."""

import calendar
import re
from collections.abc import Callable
from datetime import date, timedelta
from functools import lru_cache
from itertools import pairwise

from sunahead.errors import SunaheadError
from sunahead.files.layout import clean
from sunahead.files.names import words
from sunahead.files.stamps import is_year, split_stamp
from sunahead.files.table import SAMPLE_ROWS, Table

Parts = dict[str, int]  # from a key of _NAMES, or "date", "clock" or "hhmmss", to its column

_NAMES = {
    "year": r"year|yr|yyyy|jahr|a[nñ]o|ann[eé]e|jaar",
    "doy": r"doy|j ?day|julian( day| date)?|day of year|yday",
    "month": r"month|mo|mon|monat|mes|mois|maand",
    "day": r"day|dy|dd|tag|d[ií]a|jour|dag",
    "hhmm": r"hhmm(ss)?|hour ?minute|hr ?mn|(local |utc |lst )?time|[a-z]{1,2}[sd]t|utc|gmt",
    "hour": r"hour|hr|hh|stunde|hora|heure|uur|hour ending",
    "minute": r"minute|min|mi|minuto|minuut",
    "second": r"second|sec|ss|sekunde",
}
_NO_DIGIT = re.compile(r"\.0$|[,.\s](?=\d{3}$)")  # spreadsheets write 1200 as 1200.0 or 1,200
_TAIL = r"s?( (rtm|utc|gmt|lst|local|[a-z]{1,2}[sd]t))?"  # a logger's suffix, or the zone
# Without headings: the layouts after the year, and the range of each part.
_LAYOUTS = (
    ("doy", "month", "day", "hour", "minute"),
    ("month", "day", "hour", "minute", "second"),
    ("month", "day", "hour", "minute"),
    ("month", "day", "hhmm"),
    ("doy", "hour", "minute"),
    ("doy", "hhmm", "second"),
    ("doy", "hhmm"),
)
_BY_COUNT = {3: ("year", "doy", "hhmm"), 4: ("year", "month", "day", "hhmm")}


def find_parts(table: Table, kinds: dict[int, str | None], sample: list[list[str]]) -> Parts | None:
    """Return the columns of a split time, if any: by their headings, or else by their numbers."""
    named = _by_heading(tuple(kinds), table, kinds, sample)
    if named or {"date", "clock"} & set(kinds.values()):
        return named
    years = [
        n for n in range(min(4, len(kinds))) if all(is_year(_cell(row, n)) for row in sample[:SAMPLE_ROWS])
    ]
    for year in years:
        for layout in _LAYOUTS:
            parts = {"year": year} | {name: year + n for n, name in enumerate(layout, 1)}
            if _keeps_time(parts, sample):
                return parts
    return None


def parts_named(
    numbers: tuple[int, ...], table: Table, kinds: dict[int, str | None], sample: list[list[str]]
) -> Parts | None:
    """Return the parts that the columns of --time-column are; None for a stamp, or a date and a clock."""
    if len(numbers) == 1 or (len(numbers) == 2 and kinds[numbers[1]]):
        return None
    if (named := _by_heading(numbers, table, kinds, sample)) and len(named) == len(numbers):
        return named
    if len(numbers) > 6:
        raise SunaheadError("--time-column takes at most YEAR+MONTH+DAY+HOUR+MINUTE+SECOND.")
    if kinds[numbers[0]]:
        clock = ("hhmm",) if len(numbers) == 2 else ("hour", "minute", "second")
        return dict(zip(("date", *clock), numbers, strict=False))
    order = _BY_COUNT.get(len(numbers), ("year", "month", "day", "hour", "minute", "second"))
    return dict(zip(order, numbers, strict=False)) if len(numbers) > 2 else None


def stamp_of_parts(parts: Parts) -> Callable[[list[str]], str]:
    def stamp_of(cells: list[str]) -> str:
        def number(name: str) -> int:
            cell = clean(cells[parts[name]]) if name in parts else "0"
            return int(cell if cell.isdecimal() else _NO_DIGIT.sub("", cell))

        if "date" in parts:
            day = split_stamp(clean(cells[parts["date"]]))[0].strip(" T")
        elif "month" in parts and "day" in parts:
            day = f"{number('year')}-{number('month'):02}-{number('day'):02}"
        else:
            day = _day_of_year(number("year"), number("doy"))
        if "clock" in parts:
            return f"{day} {clean(cells[parts['clock']])}"
        if "hhmmss" in parts:
            return "{} {}{}:{}{}:{}{}".format(day, *f"{number('hhmmss'):06}")
        if "hhmm" in parts:
            hour, minute = divmod(number("hhmm"), 100)
        else:  # flux towers write half past twelve as 12.5
            minutes = 60 * float(clean(cells[parts["hour"]])) + number("minute")
            hour, minute = divmod(round(minutes) if 0 <= minutes <= 1440 else 9999, 60)
        return f"{day} {hour:02}:{minute:02}:{number('second'):02}"

    return stamp_of


def _by_heading(
    numbers: tuple[int, ...], table: Table, kinds: dict[int, str | None], sample: list[list[str]]
) -> Parts | None:
    parts: Parts = {}
    for n in numbers:
        if kinds[n] in ("date", "clock"):
            parts.setdefault(str(kinds[n]), n)
        elif re.fullmatch(r"\d{1,6}(\.0)?|\d\d?\.\d+", _cell(sample[0], n) if sample else ""):
            cells = [words(cell) for cell in table.headings[n]]
            names = (
                name for name, form in _NAMES.items() for c in cells if re.fullmatch(f"({form}){_TAIL}", c)
            )
            parts.setdefault(next(names, ""), n)
    parts.pop("", None)
    if "day" in parts and "month" not in parts:
        parts.setdefault("doy", parts.pop("day"))
    if "hour" in parts and "minute" not in parts and _largest(sample, parts["hour"]) > 24:
        parts["hhmm"] = parts.pop("hour")
    if "hour" in parts:
        parts.pop("hhmm", None)
    if "hhmm" in parts and _largest(sample, parts["hhmm"]) > 2400:
        parts["hhmmss"] = parts.pop("hhmm")
    has_day = "date" in parts or ("year" in parts and ("doy" in parts or "day" in parts))
    has_clock = {"clock", "hhmm", "hhmmss", "hour"} & set(parts)
    return parts if has_day and has_clock and not {"date", "clock"} <= set(parts) else None


def _keeps_time(parts: Parts, sample: list[list[str]]) -> bool:
    """Return whether a layout gives valid times that move on in small and mostly equal steps."""
    stamp_of, seconds = stamp_of_parts(parts), []
    try:
        for row in sample[: 5 * SAMPLE_ROWS]:
            day, clock = stamp_of(row).split()
            hour, minute, second = map(int, clock.split(":"))
            if not (0 <= hour <= 24 and 0 <= minute < 60 and 0 <= second < 60):
                return False
            seconds.append(date.fromisoformat(day).toordinal() * 86400 + 3600 * hour + 60 * minute + second)
    except (ValueError, IndexError):
        return False
    if "second" in parts and len({_cell(row, parts["second"]) for row in sample}) == 1:
        return False  # a constant is as likely a reading at night
    steps = [later - earlier for earlier, later in pairwise(seconds)]
    usual = max(set(steps), key=steps.count, default=0)
    return 0 < usual <= 3600 and steps.count(usual) > 0.8 * len(steps)


@lru_cache(maxsize=4)
def _day_of_year(year: int, day: int) -> str:
    if not (is_year(str(year)) and 1 <= day <= 365 + calendar.isleap(year)):
        raise ValueError(day)
    return (date(year, 1, 1) + timedelta(day - 1)).isoformat()


def _cell(row: list[str], column: int) -> str:
    return clean(row[column]) if column < len(row) else ""


def _largest(sample: list[list[str]], column: int) -> int:
    """Return the largest whole number in a column, but for a total below it."""
    cells = (_cell(row, column) for row in sample[: max(2, len(sample) - 1)])
    return max((int(cell) for cell in cells if cell.isdecimal() and len(cell) < 7), default=0)
