"""From a table's rows to arrays of wall times and numbers."""

import re
from array import array
from collections.abc import Iterator
from datetime import tzinfo
from math import nan

import numpy as np

from sunahead.errors import SunaheadError
from sunahead.files.columns import Columns
from sunahead.files.numbers import NumberReader
from sunahead.files.options import PowerOptions
from sunahead.files.stamps import StampReader, split_stamp
from sunahead.files.table import Table, clean

# A power cut spoils a row or two. More than this share means that the file is being misread.
MAX_BAD_SHARE = 0.05
MAX_STRAY_LINES = 1000  # beyond one for each row read
_LIKE_A_STAMP = re.compile(r"\d[-/.:]\d+[-/.: ]\d|\d:\d|\d{8}")
_NOT_CURTAILED = re.compile(
    r"0*[.,]?0*|f|false|falsch|faux|falso|n|no|off|nan|n/a|null|none|-+", re.IGNORECASE
)


def read_rows(
    table: Table, columns: Columns, zone: tzinfo, options: PowerOptions, notes: list[str]
) -> np.ndarray:
    """Return [rows, 4]: wall time, offset from UTC (NaN if unstated), value (NaN if missing), curtailment."""
    date, clock, power, flag = columns.times[0], columns.times[-1], columns.power, columns.curtailed

    def stamp_of(cells: list[str]) -> str:
        text = clean(cells[clock])
        return text if date == clock else f"{split_stamp(clean(cells[date]))[0]} {text}".strip()

    def all_stamps() -> Iterator[str]:
        return (stamp_of(cells) for _, cells in table.rows() if len(cells) > max(date, clock))

    read_stamp = StampReader(zone, options.date_order, all_stamps)
    read_number = NumberReader(options.decimal, table.separator, lambda: table.column(power))
    width = len(table.headings) if table.separator == "," and any(table.headings) else np.inf
    rows, bad, strays = array("d"), _BadRows(), 0
    for line, cells in table.rows():
        try:
            stamp = read_stamp(stamp_of(cells))
        except (ValueError, IndexError):  # most often a total, or the headings again
            if _LIKE_A_STAMP.search(text := clean(table.separator.join(cells))):
                bad.add(line, "has no valid time", text)
            if (strays := strays + 1) > MAX_STRAY_LINES + len(rows) / 4:
                raise SunaheadError(f"{bad.first or f'line {line} has no time'}. {_BadRows.REMEDY}") from None
            continue
        cell = clean(cells[power]) if power < len(cells) else ""
        try:
            value = read_number(cell) if cell else nan
        except ValueError:  # most often n/a, --- or #DIV/0!
            value = nan
            if re.search(r"\d", cell) and not cell.startswith("#"):
                bad.add(line, "has no valid number", cell)
        if len(cells) > width and clean(cells[len(table.headings)]).isdecimal():
            value = nan
            bad.add(line, "has more cells than there are headings; is a comma in a number?", ",".join(cells))
        curtailed = (
            flag is not None and flag < len(cells) and not _NOT_CURTAILED.fullmatch(clean(cells[flag]))
        )
        rows.extend((*stamp, value, curtailed))
    if not rows or bad.count > max(1, MAX_BAD_SHARE * len(rows) / 4):
        raise SunaheadError(f"{bad.first or 'no row has a valid time'}. {_BadRows.REMEDY}")
    if bad.count:
        notes.append(f"unreadable rows left out: {bad.count}; {bad.first}.")
    return np.frombuffer(rows).reshape(-1, 4)


class _BadRows:
    REMEDY = "Correct such rows, or set --time-column, --date-order, --power-column or --decimal."
    count, first = 0, ""

    def add(self, line: int, problem: str, text: str) -> None:
        self.count += 1
        self.first = self.first or f"line {line} {problem} ({text[:60]!r})"
