"""Choosing the columns of a table that hold the readings, and those that say more about them."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from sunahead.files import names
from sunahead.files.layout import clean
from sunahead.files.names import words
from sunahead.files.numbers import marks_possible
from sunahead.files.options import PowerOptions
from sunahead.files.stamps import stamp_kind
from sunahead.files.table import SAMPLE_ROWS, NoTableError, Table
from sunahead.files.time_columns import ROWS_SEARCHED, TimeColumns, choose_time_columns
from sunahead.files.units import Unit, unit_of_cell

MAX_CELLS_SEARCHED = 1_000_000
MAX_LABEL_COLUMNS = 8
EXTRAS = ("availability", "limit", "irradiance", "reference")  # fields of Reading
_CURTAILED = re.compile(r"curtail|throttl")
_ARCHIVE = re.compile(r"time,(power_kw|irradiance_w_m2),curtailed")
_IN_ARCHIVE = {
    "availability": "availability",
    "limit_kw": "limit",
    "irradiance_w_m2": "irradiance",
    "reference_kw": "reference",
    "averaged_s": "interval_s",
}
_SERIES = re.compile(
    r"((inverter|inv|wr|wechselrichter|unit|device|entity|sensor|serial|sn|source|series|tag|channel|metric"
    r"|field|measurement|variable|parameter|signal|point|meter|plant|site|system|station|statistic|string"
    r"|topic|register|item|key|name|id|no|nr|number) ?){1,3}"
)


@dataclass(frozen=True)
class Columns:
    """Column numbers, from 0."""

    times: TimeColumns
    values: tuple[int, ...]  # the equally likely ones, from which a later step picks or adds up
    labels: dict[int, bool]  # those that may tell series apart, and whether the heading says that they do
    unit: int | None  # holds each row's unit
    curtailed: int | None
    extras: dict[str, int]
    unread: tuple[int, ...]  # of power or energy, but less likely


def choose_columns(table: Table, options: PowerOptions, sunlight: bool) -> Columns:
    """Return the columns that the options name or the table shows. Raise SunaheadError where in doubt."""
    times = choose_time_columns(table, options.time_column, reads_zone=not options.power_timezone)
    curtailed, extras = _curtailed_column(table, options.curtailed_column), _extra_columns(table, options)
    free = [n for n in range(len(table.headings)) if n not in {*times.numbers, curtailed, *extras.values()}]
    unit = _unit_column(table, free)
    if options.series_column:
        labels = {table.column_named(options.series_column, "--series-column"): True}
    else:
        labels = {n: True for n in free if n != unit and _names_series(table, n)}
    if options.power_column:
        values, numeric = [table.column_named(options.power_column, "--power-column")], []
    else:
        numeric = _with_numbers(table, [n for n in free if stamp_kind(_first_cell(table, n)) != "stamp"])
        values = _value_columns(table, [n for n in numeric if n not in labels] or numeric, options, sunlight)
    if not options.series_column:
        sample = [
            cells for _, cells in islice(table.rows(), SAMPLE_ROWS) if len(cells) == len(table.headings)
        ]
        labels |= {n: False for n in free if n not in {*labels, unit} and _could_label(sample, n)}
    labels = dict(islice(((n, named) for n, named in labels.items() if n not in values), MAX_LABEL_COLUMNS))
    others = {n: names.rank(table.name(n), sunlight) for n in numeric if n not in values}
    unread = [
        n
        for n, rank in others.items()
        if rank > names.OTHER + 1
        and (rank not in (names.UNNAMED, names.VALUE) or names.names_inverter(table.name(n)))
    ]
    return Columns(times, tuple(values), labels, unit, curtailed, extras, tuple(unread))


def _value_columns(table: Table, numeric: list[int], options: PowerOptions, sunlight: bool) -> list[int]:
    """Return the columns that best look like the plant's output, or like global irradiance."""
    if not numeric:
        raise NoTableError("no column beside the time holds numbers. Export the power as well.")
    ranks = {n: names.rank(table.name(n), sunlight, _unit_in_cells(table, n)) for n in numeric}
    unnamed = [n for n in numeric if ranks[n] == names.UNNAMED]
    if len(unnamed) > 1 and any(map(table.name, unnamed)):  # pandas writes a nameless row number first
        ranks |= {n: names.OTHER for n in unnamed if not table.name(n)}
        unnamed = [n for n in unnamed if table.name(n)]
    energies = [n for n in numeric if names.OTHER + 1 < ranks[n] <= names.ENERGY]
    if energies and (options.energy or "h" in (options.power_unit or "").lower()):
        numeric = energies
    if energies and len(unnamed) > 1 and not names.are_parts([table.name(n) for n in unnamed]):
        ranks |= dict.fromkeys(unnamed, names.OTHER)
    elif energies and len(unnamed) == 1 and _is_constant(table, unnamed[0]):  # such as a station's number
        ranks[unnamed[0]] = names.OTHER

    def best_of(columns: list[int]) -> list[int]:
        top = max((ranks[n] for n in columns), default=0)
        return [n for n in columns if ranks[n] == top]

    wanted = [name.strip() for name in (options.series or "").split(",")]
    fitting = [
        [n for n in numeric if names.fits(name, table.describe(n))] for name in wanted if name != "all"
    ]
    if chosen := sorted({n for columns in fitting for n in best_of(columns) if ranks[n] > names.OTHER}):
        return chosen
    best = best_of(numeric)
    is_unnamed = len(best) > 1 and not options.series and not all(map(table.name, best))
    if is_unnamed or ranks[best[0]] == names.OTHER or (len(best) > 1 and ranks[best[0]] < names.OTHER + 2):
        raise NoTableError(
            f"cannot tell which column holds the {'irradiance' if sunlight else 'power'}. "
            f"Choose from {table.listed(best)} with --power-column NAME or NUMBER."
        )
    return best


def _is_constant(table: Table, column: int) -> bool:
    first = _first_cell(table, column)
    return all(cell == first for cell in table.column(column))


def _names_series(table: Table, column: int) -> bool:
    return any(_SERIES.fullmatch(words(text)) for text in (table.name(column), *table.headings[column][-1:]))


def _curtailed_column(table: Table, wanted: str | None) -> int | None:
    if wanted:
        return table.column_named(wanted, "--curtailed-column")
    return next((n for n in range(len(table.headings)) if _CURTAILED.search(words(table.name(n)))), None)


def _extra_columns(table: Table, options: PowerOptions) -> dict[str, int]:
    """Return those that the options name. Only in a device's archive is it sure what a heading means."""
    headings = [table.name(n) for n in range(len(table.headings))]
    extras = {}
    if _ARCHIVE.fullmatch(",".join(headings[:3])):
        extras = {_IN_ARCHIVE[text]: n for n, text in enumerate(headings) if n > 2 and text in _IN_ARCHIVE}
    for name in EXTRAS:
        if wanted := getattr(options, f"{name}_column"):
            extras[name] = table.column_named(wanted, f"--{name}-column")
    return extras


def _unit_column(table: Table, columns: list[int]) -> int | None:
    named = [n for n in columns if re.search(r"unit|einheit|eenheid|unidad|uom", words(table.name(n)))][:4]
    return next(
        (n for n in named if any(map(unit_of_cell, {*islice(table.column(n), 30 * ROWS_SEARCHED)}))), None
    )


def _unit_in_cells(table: Table, column: int) -> Unit | None:
    return unit_of_cell(re.sub(r"^[-+\d.,\s]+", "", _first_cell(table, column)))


def _first_cell(table: Table, column: int) -> str:
    return table.first_cells[column] if column < len(table.first_cells) else ""


def _could_label(sample: list[list[str]], column: int) -> bool:
    """Return whether a column starts with words or whole numbers."""
    cells = [clean(row[column]) for row in sample]
    is_time = bool(cells) and stamp_kind(cells[-1]) in ("stamp", "clock")
    is_label = [cell.isdecimal() or (cell and not marks_possible(cell)) for cell in cells]
    return bool(cells) and all(is_label) and not is_time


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
