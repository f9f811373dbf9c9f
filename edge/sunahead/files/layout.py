"""Telling the rows of a table from the headings and export details above them."""

import csv
import re

from sunahead.files.numbers import marks_possible
from sunahead.files.stamps import is_year, stamp_kind

MAX_HEADING_ROWS = 4  # more only where they leave the time's column empty, as over a group of columns
_PADDING = " \t\r\n\0\x1a\xa0\ufeff\u200b'"
_RULE = re.compile(r"[-=_]*|\[Start\]")  # what may stand between the headings and the first row
_SUREST_FIRST = ("stamp", "clock", "date", "year", "count")


def clean(cell: str) -> str:
    cell = cell.strip(_PADDING)
    return cell[2:-1] if cell[:2] == '="' else cell  # as portals keep a spreadsheet from converting it


def split_cells(line: str, separator: str) -> list[str]:
    if separator not in line:
        return [clean(line)]
    return [clean(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _time_column(cells: list[str]) -> int | None:
    """Return the cell, among the first and last few, that most surely is a time."""
    ends = sorted({*range(len(cells))[:8], *range(len(cells))[-8:]})
    kinds = {n: kind for n in ends if (kind := _time_kind(cells, n))}
    return min(kinds, key=lambda n: _SUREST_FIRST.index(kinds[n]), default=None)


def _time_kind(cells: list[str], column: int) -> str | None:
    """Return a cell's `stamp_kind`, or "year" where the rest of a time follows it in cells of their own."""
    if is_year(cells[column]):
        beside = [cell.removesuffix(".0") for cell in cells[max(0, column - 2) : column + 3]]
        hour = "".join(cells[column + 2 : column + 3])  # after the day of the year, it may have decimals
        whole = sum(cell.isdecimal() and len(cell) <= 4 for cell in beside)
        return "year" if whole + bool(re.fullmatch(r"[12]?\d\.(0|25|5|75)0*", hour)) >= 3 else None
    return stamp_kind(cells[column])


def is_data(cells: list[str]) -> bool:
    time = _time_column(cells) if len(cells) > 1 and not cells[0].startswith("#") else None
    return time is not None and any(not c or marks_possible(c) for n, c in enumerate(cells) if n != time)


def first_data_row(rows: list[list[str]]) -> int:
    """Return where the table starts. Export details above it hold dates too, but not in its time column."""
    data = [n for n, cells in enumerate(rows) if is_data(cells)]
    timed = [n for n in data if any(":" in cell for cell in rows[n])] or data
    typical = rows[timed[len(timed) // 2]]
    time = _time_column(typical) or 0

    def belongs(cells: list[str]) -> bool:
        starts_alike = time == 0 or bool(re.match(r"\d", cells[0])) == bool(re.match(r"\d", typical[0]))
        starts_alike |= not typical[0] and stamp_kind(cells[0]) in ("date", "stamp")  # a merged date
        has_time = time < len(cells) and _time_kind(cells, time) is not None and not cells[0].startswith("#")
        return has_time and starts_alike and (len(cells) == len(typical) or is_data(cells))

    return next(n for n, cells in enumerate(rows) if belongs(cells))


def _is_heading(cells: list[str]) -> bool:
    # A serial number can look like a count of seconds, but the time's own heading comes first.
    kinds = {stamp_kind(cell) for cell in cells[1:]} - {"count"} | {stamp_kind(cells[0])}
    return kinds == {None} and any(re.search(r"[^\W\d]", cell) for cell in cells)


def find_headings(above: list[list[str]], sample: list[list[str]]) -> tuple[tuple[str, ...], ...]:
    """Return each column's cells in the rows just above the table: group, name, unit."""
    rows: list[list[str]] = []
    for cells in reversed(above):
        if not rows and all(map(_RULE.fullmatch, cells)):
            continue
        is_title = not any(cells[1:]) and bool(rows)
        is_group = bool(rows) and not cells[0] and len(rows) < 2 * MAX_HEADING_ROWS
        if (
            len(cells) < 2
            or is_title
            or not (is_group or (len(rows) < MAX_HEADING_ROWS and _is_heading(cells)))
        ):
            break
        if rows and len(cells) != len(rows[0]):
            break
        rows.insert(0, cells)
    if len(rows) > 1 and len(set(rows[1])) < len(rows[1]) and sum(map(bool, rows[0][1:])) > 1:
        for n in range(1, len(rows[0])):  # a cell that was merged over repeated columns
            rows[0][n] = rows[0][n] or rows[0][n - 1]
    width = len(rows[0]) if rows else max(map(len, sample))
    return tuple(tuple(cells[n].lstrip("# ") for cells in rows) for n in range(width))
