"""Time stamps as loggers and spreadsheets write them."""

import calendar
import re
import unicodedata
from collections.abc import Callable, Iterable
from datetime import date, tzinfo
from functools import cached_property
from math import nan

from sunahead.errors import SunaheadError
from sunahead.files.zones import DAY_S, EPOCH, offset_at_s, parse_offset_s, zone_named

DATE_ORDERS = ("ymd", "dmy", "mdy")
YEARS = range(1970, 2100)
# Spreadsheets count days from the end of 1899. These bounds are the years 1990 and 2100.
SERIAL_DAYS, SERIAL_OF_1970 = (32874, 73051), 25569
EPOCH_SECONDS = (6.4e8, 4.1e9)
MAX_REMEMBERED = 200_000

_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz|apr abr avr|may mai mag mei|jun giu juin|jul lug juil|"
    "aug ago aou|sep set|oct okt ott out|nov|dec dez dic"
)
_MONTHS = {name: n for n, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}
_CLOCK = re.compile(
    r"(\d\d?)[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s*(?:([ap])(?:\.?\s?m\.?|$))?\s*(.*)",
    re.IGNORECASE | re.DOTALL,
)
_COMPACT = re.compile(
    r"((?:19|20)\d\d[01]\d[0-3]\d)[T :_-]?([0-2]\d)(\d\d)(\d\d(?:\.\d+)?)?\s*(Z|[+-][\d:]+)?"
)
_DATE_AND_HOUR = re.compile(r"(20[0-2]\d[01]\d[0-3]\d)([0-2]\d)")  # as seconds it would be after 2033
NO_DATE = ("1899-12-3", "1900-01-0")  # what spreadsheets and pandas put before a bare time of day
_DOTTED_CLOCK = re.compile(r"(.{6,}[ T]|(?=\d\d?h))(\d\d?[.h]\d\d(?:\.\d\d)?)")
_YEAR_AFTER_CLOCK = re.compile(
    r"(\w{3} \w{3} +\d\d?) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})"
)  # as `date` writes it
_HALF_DAY_FIRST = re.compile(r"(.*?)(?:上午|午前|오전|(下午|午後|오후)) ?(\d\d?:[\d:]+)")
_YEAR_LAST = re.compile(r"(?<!\d)(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d)(?!\d)")
_NUMBER = re.compile(r"\d{5,19}(?:[.,]\d*)?|\d\.\d{9,}[eE]\+?\d\d?")


class DateOrderError(SunaheadError):
    """Nothing in the file shows whether the day or the month comes first."""


def split_stamp(text: str) -> tuple[str, str]:
    """Return the date and the time of day, either of which may be empty."""
    if match := _YEAR_AFTER_CLOCK.fullmatch(text):
        return f"{match[1]} {match[3]} ", match[2]
    if not text.isascii() and (match := _HALF_DAY_FIRST.fullmatch(text)):
        return match[1], f"{match[3]} {'pm' if match[2] else 'am'}"
    colon = text.find(":")
    if colon > 0:
        start = colon - 2 if colon > 1 and text[colon - 2].isdigit() else colon - 1
        if not text[start - 1 : start].isdigit() and text[start - 1 : start] != "+":
            return "" if text.startswith(NO_DATE) else text[:start], text[start:]
    if match := _COMPACT.fullmatch(text):
        return match[1], f"{match[2]}:{match[3]}:{match[4] or '00'}{match[5] or ''}"
    if match := _DATE_AND_HOUR.fullmatch(text):
        return match[1], f"{match[2]}:00"
    match = _DOTTED_CLOCK.fullmatch(text)
    return (match[1], match[2]) if match else (text, "")


def stamp_kind(text: str) -> str | None:
    """Return "stamp", "date", "clock", or "count" for epoch time and spreadsheet days; else None."""
    if len(text) > 80:
        return None
    day, clock = split_stamp(text)
    if clock and _CLOCK.match(clock):
        return "clock" if not day else "stamp" if dates_meant(day) else None
    return "date" if dates_meant(text) else "count" if _count(text) else None


def is_year(text: str) -> bool:
    return bool(re.fullmatch(r"(199|20\d)\d(\.0)?", text))


def dates_meant(text: str) -> dict[str, int]:
    """Return the day, counted from 1970, that a date means in each order of its fields that is valid."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    fields = re.findall(r"\d+", unicodedata.normalize("NFKC", text))
    words = re.findall(r"[a-z]{3,}", plain)
    months = [month for word in words if (month := _MONTHS.get(word[:4]) or _MONTHS.get(word[:3]))]
    if len(fields) == 1 and re.fullmatch(r"\d{8}[t_ ]*", plain):
        fields = [plain[:4], plain[4:6], plain[6:8]]
    if len(fields) == 2 and months:  # the last, as "mar" is also a Tuesday
        first_is_year = len(fields[0]) == 4
        return _valid_dates([fields[0], str(months[-1]), fields[1]], ("ymd" if first_is_year else "dmy",))
    if len(fields) != 3 or max(map(len, fields)) > 4:
        return {}
    if len(fields[0]) == 4:
        return _valid_dates(fields, ("ymd",))
    if re.search(r"\d\. ?\d", text):
        return _valid_dates(fields, ("dmy",)) or _valid_dates(fields, ("mdy",))
    return _valid_dates(fields, ("dmy", "mdy"))


def _valid_dates(fields: list[str], orders: Iterable[str]) -> dict[str, int]:
    days = {}
    for order in orders:
        year, month, day = (fields[order.index(letter)] for letter in "ymd")
        if len(year) in (2, 4) and len(month) <= 2 and len(day) <= 2:
            y, m, d = int(year) + (2000 if len(year) == 2 else 0), int(month), int(day)
            if y in YEARS and 1 <= m <= 12 and 1 <= d <= calendar.monthrange(y, m)[1]:
                days[order] = (date(y, m, d) - EPOCH.date()).days
    return days


def _count(text: str) -> tuple[float, float] | None:
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    if SERIAL_DAYS[0] < number < SERIAL_DAYS[1]:
        return round((number - SERIAL_OF_1970) * DAY_S), nan
    for per_second in (1, 1e3, 1e6, 1e9):
        if EPOCH_SECONDS[0] < number / per_second < EPOCH_SECONDS[1]:
            return number / per_second, 0
    return None


class StampReader:
    """Reads the stamps of one file. Each distinct date and time of day is worked out only once.

    `all_stamps` gives the file's stamps afresh. They are searched only if a date such as 03/04/2024 turns up.
    `hint` is the order to take if they do not settle it.
    """

    def __init__(
        self,
        zone: tzinfo,
        order: str | None,
        all_stamps: Callable[[], Iterable[str]],
        hint: str | None = None,
    ) -> None:
        if order not in (None, *DATE_ORDERS):
            raise SunaheadError(f"--date-order must be one of {', '.join(DATE_ORDERS)}.")
        self._zone, self._given_order, self._all_stamps, self._hint = zone, order, all_stamps, hint
        self._days_s: dict[str, float] = {}
        self._clocks: dict[str, tuple[float, float]] = {}
        self._date_length = 0
        self._has_rules = False  # stamps name a zone whose offset depends on the date
        self.order_shown: str | None = None  # by the file's own dates, for the files beside it

    def __call__(self, text: str) -> tuple[float, float]:
        """Return the wall time and its offset from UTC, NaN if unstated. Raise ValueError for other text.

        A time of day without a date is placed on the first day of 1970.
        """
        # Nearly every stamp of a long log is a date and a time of day that have both been met before.
        day_s, known = (
            self._days_s.get(text[: self._date_length]),
            self._clocks.get(text[self._date_length :]),
        )
        if day_s is not None and known:
            return day_s + known[0], known[1]
        day, clock = split_stamp(text)
        if not clock:  # spreadsheets drop the time at midnight
            return _count(text) or (self._read_day_s(day), nan)
        if len(self._days_s) + len(self._clocks) > MAX_REMEMBERED:
            self._days_s, self._clocks = {}, {}
        if day not in self._days_s:
            self._days_s[day] = self._read_day_s(day) if day else 0
        known = self._read_clock(clock, self._days_s[day])
        if not self._has_rules:
            self._clocks[clock] = known
        self._date_length = len(day)
        return self._days_s[day] + known[0], known[1]

    def _read_day_s(self, text: str) -> float:
        if serial := _count(text.strip()):
            return serial[0]
        days = dates_meant(text)
        if (short := _YEAR_LAST.search(text)) and self._given_order:
            days = _valid_dates(list(short.groups()), (self._given_order,))
        elif short and len(short[3]) == 2 and "-" in short[0] and self._hint:
            days = _valid_dates(list(short.groups()), (self._hint,))
        elif short and len(short[3]) == 2 and "-" in short[0]:
            raise SunaheadError(
                f"{short[0]} could have the year first or last. Give --date-order ymd, dmy or mdy."
            )
        elif short and "." not in short[0] and days and days.get("dmy") != days.get("mdy"):
            days = {self._order: days[self._order]} if self._order in days else {}
            self.order_shown = self._order
        elif short and "." in short[0] and "mdy" in days:  # so rare that it takes the option
            days = {}
        if not days:
            raise ValueError(text)
        return next(iter(days.values())) * DAY_S

    @cached_property
    def _order(self) -> str:
        """The order shown by the first date that can be read in only one."""
        example = ""
        for day in dict.fromkeys(split_stamp(text)[0] for text in self._all_stamps()):
            days = dates_meant(day) if _YEAR_LAST.search(day) else {}
            if len(days) == 1:
                return next(iter(days))
            example = example or (day.strip(" T,") if len(set(days.values())) > 1 else "")
        if self._hint in ("dmy", "mdy"):
            return self._hint
        raise DateOrderError(
            f"dates such as {example} could have the day or the month first. "
            "Give --date-order dmy or --date-order mdy."
        )

    def _read_clock(self, text: str, day_s: float) -> tuple[float, float]:
        match = _CLOCK.fullmatch(text)
        if not match:
            raise ValueError(text)
        hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
        if match[4] and hour <= 12:
            hour = hour % 12 + (12 if match[4].lower() == "p" else 0)
        clock_s = hour * 3600 + minute * 60 + second
        if minute > 59 or second >= 61 or clock_s > DAY_S:  # 24:00 ends a day, and second 60 is a leap second
            raise ValueError(text)
        return clock_s, self._offset_s(match[5], day_s + clock_s) if match[5] else nan

    def _offset_s(self, text: str, wall_s: float) -> float:
        """Return the offset that follows a time: a number, an abbreviation or the name of a zone."""
        text = re.sub(r"^[A-Z]{3,4} ?(?=[+-]\d\d:?\d\d)", "", text.strip("()[] "))  # CEST+0200
        # What follows an offset only repeats it: +02:00[Europe/Berlin], GMT+0200 (CEST).
        if (offset_s := parse_offset_s(re.split(r"(?<=[\dZ]) ?[(\[A-Z]", text)[0])) is not None:
            return offset_s
        if re.fullmatch(r"[A-Z]{3,4}/[A-Z]{3,4}", text):  # CET/CEST is the clock that changes
            return nan
        if (zone := zone_named(text, self._zone)) is None:
            raise ValueError(text)
        self._has_rules |= zone.utcoffset(None) is None
        return offset_at_s(zone, wall_s, 0)
