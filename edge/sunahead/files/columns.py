"""Choosing the columns of a table that hold the time, the power and the curtailment flag."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from sunahead.errors import SunaheadError
from sunahead.files.numbers import marks_possible
from sunahead.files.options import PowerOptions
from sunahead.files.stamps import stamp_kind
from sunahead.files.table import SAMPLE_ROWS, Table, clean
from sunahead.files.units import ENERGY, IRRADIANCE_UNITS, POWER_UNITS, unit_in

MAX_CELLS_SEARCHED = 1_000_000
_TIME = re.compile(r"time|date|stamp|epoch|unix|utc|zeit|fecha|\bts?\b")
_POWER = re.compile(r"power|leistung|poten[czt]|puissance|vermogen|output|generation|\b(p ?ac|pv|p)\b")
_GHI = re.compile(r"\bghi\b|global")
_IRRADIANCE = re.compile(r"irradian|radiation|strahlung|pyranometer")
_NOT_OUTPUT = re.compile(
    r"\b(dc|k?var|k?va|factor|reactive|apparent|limit|set ?point|load|consumption|forecast|expected|clear)\b"
)
_OTHER_QUANTITY = re.compile(r"temp|volt|current|freq|wind|humid|status|record|\b(id|index|no|hz)\b")
_CURTAILED = re.compile(r"curtail|throttl")


@dataclass(frozen=True)
class Columns:
    """Column numbers, from 0."""

    times: tuple[int, ...]  # of the stamps, or of the date and the time of day
    power: int
    curtailed: int | None


def choose_columns(table: Table, options: PowerOptions, irradiance: bool) -> Columns:
    """Return the columns that the options name or the table shows. Raise SunaheadError where in doubt."""
    times = _time_columns(table, options.time_column)
    curtailed = _curtailed_column(table, options.curtailed_column)
    return Columns(
        times, _power_column(table, options.power_column, {*times, curtailed}, irradiance), curtailed
    )


def _words(name: str) -> str:
    """Return a column's name as lower-case words: "AC_Power(kW)" gives "ac power kw"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def _named_column(table: Table, wanted: str, option: str) -> int:
    """Return the column that an option names, by heading in any letter case or by number from 1."""
    columns = range(len(table.headings))
    key = _words(wanted).replace(" ", "")
    names = [{_words(name).replace(" ", "") for name in (table.name(n), *table.headings[n])} for n in columns]
    found = [n for n in columns if wanted in table.headings[n]] or [
        n for n in columns if key and key in names[n]
    ]
    if len(found) == 1:
        return found[0]
    if wanted.isdecimal() and len(wanted) < 6 and int(wanted) - 1 in columns:
        return int(wanted) - 1
    raise SunaheadError(
        f"{option} {wanted!r} fits {'several' if found else 'none'} of {_listed(table, columns)}. "
        "Give the column's number" + ("." if table.encoding != "cp1252" else ", or the file's --encoding.")
    )


def _time_columns(table: Table, wanted: str | None) -> tuple[int, ...]:
    if wanted:
        whole = any(wanted in headings for headings in table.headings)
        names = [wanted] if whole else wanted.split("+", 1)
        return tuple(_named_column(table, name.strip(), "--time-column") for name in names)
    kinds = _kinds(table)
    stamps, dates, clocks, counts = (
        [n for n, found in kinds.items() if found == kind] for kind in ("stamp", "date", "clock", "count")
    )
    # A power in watts can look like a spreadsheet's day number, so a count needs a name or the first place.
    counts = [n for n in counts if _TIME.search(_words(table.name(n)))] or counts[:1]
    if clocks and not dates:
        dates = [n for n in counts if re.search(r"\b(date|day|datum)\b", _words(table.name(n)))]
    if len(clocks) == 1 and len(dates) == 1 and not stamps:
        return dates[0], clocks[0]
    if len(clocks) == 1 and len(stamps) == 1 and _is_midnights(table, stamps[0]):
        return stamps[0], clocks[0]
    found = stamps or clocks or counts
    if len(found) > 1:  # of the start and the end of an interval the end is meant; of two zones, UTC is surer
        found = [n for n in found if re.search(r"\b(end|to|utc|gmt)\b", _words(table.name(n)))] or found
    if len(found) == 1 and not (dates and clocks and not stamps):
        return (found[0],)
    if not found:
        raise SunaheadError("found dates but no times of day. Export readings a minute or less apart.")
    raise SunaheadError(
        f"the time could be in any of the columns {_listed(table, sorted({*found, *dates}))}. "
        "Choose with --time-column NAME, or --time-column DATE+TIME for two."
    )


def _power_column(table: Table, wanted: str | None, taken: set[int | None], irradiance: bool) -> int:
    """Return the one column that best looks like the plant's output, or like global irradiance."""
    if wanted:
        return _named_column(table, wanted, "--power-column")
    columns = [n for n in range(len(table.headings)) if n not in taken]
    numeric = _with_numbers(table, columns)
    if not numeric:
        raise SunaheadError("no column beside the time holds numbers. Export the power as well.")
    scores = {n: _score(table.name(n), irradiance) for n in numeric}
    best = [n for n in numeric if scores[n] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] == 0:  # pandas writes a nameless row number first
        best = [n for n in best if table.name(n)] or best
    if len(best) > 1 or (_OTHER_QUANTITY.search(_words(table.name(best[0]))) and scores[best[0]] < 0):
        raise SunaheadError(
            f"cannot tell which column holds the {'irradiance' if irradiance else 'power'}. "
            f"Choose from {_listed(table, best)} with --power-column NAME or NUMBER."
        )
    return best[0]


def _curtailed_column(table: Table, wanted: str | None) -> int | None:
    if wanted:
        return _named_column(table, wanted, "--curtailed-column")
    names = {n: table.name(n) for n in range(len(table.headings))}
    return next((n for n, name in names.items() if _CURTAILED.search(_words(name))), None)


def _score(name: str, irradiance: bool) -> int:
    text, unit = _words(name), unit_in(name)
    if unit == ENERGY or unit in (POWER_UNITS if irradiance else IRRADIANCE_UNITS):
        return -2
    if _NOT_OUTPUT.search(text):
        return -1
    if irradiance:
        score = 2 * bool(_GHI.search(text)) + bool(unit or _IRRADIANCE.search(text))
    else:
        score = int(bool(unit or _POWER.search(text)))
    return score or -bool(_OTHER_QUANTITY.search(text))


def _kinds(table: Table) -> dict[int, str | None]:
    """Return what most of each column's first cells are."""
    sample = [cells for _, cells in islice(table.rows(), SAMPLE_ROWS) if re.search(r"\d", "".join(cells))]
    kinds = {}
    for n in range(len(table.headings)):
        cells = [clean(row[n]) for row in sample if n < len(row) and clean(row[n])]
        tally = Counter(map(stamp_kind, cells))
        if tally["stamp"]:  # spreadsheets drop the time at midnight
            tally["stamp"] += tally.pop("date", 0)
        kinds[n] = max(tally.items(), key=lambda item: (item[1], item[0] is not None), default=(None, 0))[0]
    return kinds


def _is_midnights(table: Table, column: int) -> bool:
    return all(re.search(r"\b0?0:00(:00)?$|T00:00:00$", cell) for cell in islice(table.column(column), 5))


def _with_numbers(table: Table, columns: list[int]) -> list[int]:
    """Return the columns that hold numbers. Some stay empty until sunrise, so look further than a night."""
    found: set[int] = set()
    words_seen: Counter[int] = Counter()
    for _, cells in islice(table.rows(), MAX_CELLS_SEARCHED // len(table.headings)):
        open_columns = [n for n in columns if n not in found and words_seen[n] < 2000]
        if not open_columns:
            break
        for n in open_columns:
            if n < len(cells) and (cell := clean(cells[n])):
                words_seen[n] += 1
                if marks_possible(cell):
                    found.add(n)
    return sorted(found)


def _listed(table: Table, columns: Sequence[int]) -> str:
    return ", ".join(table.describe(n) for n in columns[:12]) + (" ..." if len(columns) > 12 else "")
