"""From a table's rows to arrays of wall times and numbers."""

import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import nan

import numpy as np

from sunahead.errors import SunaheadError
from sunahead.files.columns import Columns
from sunahead.files.layout import clean
from sunahead.files.numbers import NumberReader, split_unit
from sunahead.files.stamps import StampReader
from sunahead.files.table import Table
from sunahead.files.time_columns import ROWS_SEARCHED
from sunahead.files.units import UNITS, unit_of_cell

# A power cut spoils a row or two. More than this share means that the file is being misread.
MAX_BAD_SHARE = 0.05
MAX_STRAY_LINES = 1000  # beyond one for each row read
MAX_LABELS = 2000  # more different cells in a column are row numbers or remarks, not inverters
MAX_VALUES = 50_000_000
UNIT_NUMBERS = {None: 0} | {unit: n for n, unit in enumerate(UNITS.values(), 1)}
REMEDY = "Correct such rows, or set --time-column, --date-order, --power-column or --decimal."
_LIKE_A_STAMP = re.compile(r"\d[-/.:]\d+[-/.: ]\d|\d:\d|\d{8}")
_NOT_CURTAILED = re.compile(
    r"0*[.,]?0*|f|false|falsch|faux|falso|n|no|off|nan|n/a|null|none|-+", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Rows:
    wall_s: np.ndarray  # [rows]
    offsets_s: np.ndarray  # [rows] from UTC, NaN if unstated
    values: np.ndarray  # [rows, value columns] NaN if missing
    units: np.ndarray  # [rows, value columns] the cell's or the row's, as in UNIT_NUMBERS
    beside: dict[str, np.ndarray]  # [rows] curtailed, and the extra columns
    labels: dict[int, tuple[np.ndarray, list[str]]]  # by column: each row's place in a list of its texts
    bad: "BadRows"


class BadRows:
    """Those that could not be read, each as the index of the row that it is or that it stands before."""

    def __init__(self) -> None:
        self.indices, self.is_kept = array("q"), array("b")
        self.first = ""

    def add(self, index: int, line: int, problem: str, text: str, is_kept: bool = True) -> None:
        self.indices.append(index)
        self.is_kept.append(is_kept)
        self.first = self.first or f"line {line} {problem} ({text[:60]!r})"

    def judge(self, counted: np.ndarray, notes: list[str]) -> None:
        """Refuse the file if too many are bad among the `counted` rows [rows], or else note them."""
        is_kept = np.frombuffer(self.is_kept, np.int8) > 0
        count = (~is_kept).sum() + counted[np.unique(np.frombuffer(self.indices, np.int64)[is_kept])].sum()
        if count > max(1, MAX_BAD_SHARE * counted.sum()):
            raise SunaheadError(f"{self.first}. {REMEDY}")
        if count:
            notes.append(f"unreadable rows left out: {count}; {self.first}.")


def all_stamps(table: Table, columns: Columns) -> Iterator[str]:
    for _, cells in table.rows():
        try:
            yield columns.times.stamp_of(cells)
        except (ValueError, IndexError):
            continue


def read_rows(table: Table, columns: Columns, read_stamp: StampReader, decimal: str | None) -> Rows:
    stamp_of, bad, strays, count = columns.times.stamp_of, BadRows(), 0, 0
    times = columns.times.numbers
    readings = _Numbers(table, columns.values, times, columns.unit, decimal, bad)
    extras = {
        name: _Numbers(table, [n], times, None, decimal, BadRows()) for name, n in columns.extras.items()
    }
    labels: dict[int, tuple[array[int], dict[str, int]]] = {n: (array("h"), {}) for n in columns.labels}
    stamps, curtailed = array("d"), array("b")
    size, untimed = len(table.headings), list[tuple[int, str]]()
    width = size if table.separator == "," and any(table.headings) else np.inf
    for line, cells in table.rows():
        try:
            stamps.extend(read_stamp(stamp_of(cells)))
        except (ValueError, IndexError):  # most often a total, or the headings again
            text, is_split = clean(table.separator.join(cells)), len(times) > 2 and len(cells) == size
            if _LIKE_A_STAMP.search(text) or (is_split and clean(cells[times[0]]).isdecimal()):
                bad.add(count, line, "has no valid time", text, is_kept=False)
            elif _is_untimed_reading(cells, columns):
                untimed.append((line, text))
            if (strays := strays + 1) > MAX_STRAY_LINES + count:
                raise SunaheadError(f"{bad.first or f'line {line} has no time'}. {REMEDY}") from None
            continue
        while untimed:  # those below the last row are a spreadsheet's totals
            at, text = untimed.pop(0)
            bad.add(count, at, "has a reading but no time", text, is_kept=False)
        if len(cells) > width and clean(cells[size]).isdecimal():
            problem = "has more cells than there are headings; is a comma in a number?"
            bad.add(count, line, problem, ",".join(cells))
            cells = ["" if n in columns.values else cell for n, cell in enumerate(cells)]
        elif len(cells) < size:
            cells += [""] * (size - len(cells))
        readings.add(cells, count, line)
        for numbers in extras.values():
            numbers.add(cells, count, line)
        if columns.curtailed is not None:
            curtailed.append(not _NOT_CURTAILED.fullmatch(clean(cells[columns.curtailed])))
        for n, (places, texts) in labels.items():
            if len(texts) <= MAX_LABELS:
                places.append(texts.setdefault(clean(cells[n]), len(texts)))
        if (count := count + 1) * len(columns.values) > MAX_VALUES:
            raise SunaheadError(f"it has more than {MAX_VALUES:,} readings. Split it, and give the folder.")
    if not count:
        raise SunaheadError(f"{bad.first or 'no row has a valid time'}. {REMEDY}")
    beside = {name: np.frombuffer(numbers.values) for name, numbers in extras.items()}
    if columns.curtailed is not None:
        beside["curtailed"] = np.array(curtailed, float)
    wall_s, offsets_s = np.frombuffer(stamps).reshape(-1, 2).T
    return Rows(
        wall_s,
        offsets_s,
        np.frombuffer(readings.values).reshape(count, -1),
        np.frombuffer(readings.units, np.int8).reshape(count, -1),
        beside,
        {
            n: (np.array(places), [*texts])
            for n, (places, texts) in labels.items()
            if len(texts) <= MAX_LABELS
        },
        bad,
    )


def _is_untimed_reading(cells: list[str], columns: Columns) -> bool:
    """Return whether a row is like the second inverter's, under a time that was merged over both."""
    times, values = (
        "".join(clean(cells[n]) for n in each if n < len(cells))
        for each in (columns.times.numbers, columns.values)
    )
    return not times and bool(re.match(r"[-0.,]*[1-9]", values))


class _Numbers:
    """Collects the numbers and units of some columns, which share a decimal mark."""

    def __init__(
        self,
        table: Table,
        columns: Sequence[int],
        times: Sequence[int],
        unit_column: int | None,
        decimal: str | None,
        bad: BadRows,
    ) -> None:
        def all_cells() -> Iterator[str]:
            return (clean(cells[n]) for _, cells in table.rows() for n in columns if n < len(cells))

        def beside() -> Iterator[str]:  # a time such as 12.30 is no number
            rows = (cells for _, cells in islice(table.rows(), ROWS_SEARCHED))
            return (clean(cell) for cells in rows for n, cell in enumerate(cells) if n not in times)

        self.values, self.units = array("d"), array("b")
        self._columns, self._unit_column, self._bad = columns, unit_column, bad
        self._read = NumberReader(decimal, table.separator, all_cells, beside)
        self._unit_numbers = {"": 0}

    def add(self, cells: list[str], index: int, line: int) -> None:
        for n in self._columns:
            cell, unit = clean(cells[n]), "" if self._unit_column is None else clean(cells[self._unit_column])
            try:
                value = self._read(cell.removesuffix("%").rstrip()) if cell else nan
                unit = split_unit(cell)[1] if cell[-1:] > "9" or "/" in cell else unit
            except ValueError:  # most often n/a, --- or #DIV/0!
                value = nan
                if re.search(r"\d", cell) and not cell.startswith("#"):
                    self._bad.add(index, line, "has no valid number", cell)
            if unit not in self._unit_numbers:
                self._unit_numbers[unit] = UNIT_NUMBERS[unit_of_cell(unit)]
            self.values.append(value)
            self.units.append(self._unit_numbers[unit])
