"""Finding the table in a CSV file: its encoding, separator, column names and first row."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from sunahead.errors import SunaheadError
from sunahead.files.numbers import marks_possible
from sunahead.files.stamps import stamp_kind
from sunahead.text_files import unicode_encoding

SEPARATORS = ";\t,| "
MAX_LINE_CHARACTERS = 65536
MAX_TITLE_LINES = 200
SAMPLE_ROWS = 20
_PADDING = " \t\r\n\0\x1a\xa0\ufeff\u200b'"
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip file",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF file",
}

Row = tuple[int, list[str]]  # line number, cells


class NoTableError(SunaheadError):
    """The file has no rows of readings."""


def clean(cell: str) -> str:
    return cell.strip(_PADDING)


@dataclass(frozen=True)
class Table:
    """A table that is read afresh on each pass, so that a long file is never held as rows."""

    content: bytes
    encoding: str
    separator: str
    first_line: int = 1
    headings: tuple[tuple[str, ...], ...] = ()  # for each column, its cell in each heading row

    def rows(self) -> Iterator[Row]:
        """Yield the rows from `first_line` on that are not empty. Their cells are not yet cleaned."""
        reader = csv.reader(self.lines(), delimiter=self.separator, skipinitialspace=True)
        line = self.first_line  # on which the next row starts
        try:
            for cells in reader:
                following = self.first_line + reader.line_num
                if following > line + 1 and self._swallows_rows(cells):
                    raise csv.Error
                if any(cells):
                    yield line, cells
                line = following
        except csv.Error:
            raise SunaheadError(f"a quotation mark on line {line} is not closed. Remove it.") from None

    def column(self, number: int) -> Iterator[str]:
        return (clean(cells[number]) for _, cells in self.rows() if number < len(cells))

    def name(self, number: int) -> str:
        """Return the column's headings as one text, such as "Inverter 1 Power kW"."""
        return " ".join(filter(None, self.headings[number]))

    def describe(self, number: int) -> str:
        return f"{number + 1} {self.name(number)[:60]!r}" if self.name(number) else str(number + 1)

    def _swallows_rows(self, cells: list[str]) -> bool:
        """Return whether a cell of several lines holds rows of the table, as opposed to a long remark."""
        lines = [line for cell in cells for line in cell.split("\n")[1:4]]
        return any(_is_data(_cells(line, self.separator)) for line in lines)

    def lines(self) -> Iterator[str]:
        # Times and numbers are ASCII in every code page, so an undecodable byte can only spoil a name.
        stream = io.TextIOWrapper(io.BytesIO(self.content), self.encoding, errors="replace")
        number = 0
        while block := stream.read(2**20) + stream.readline(MAX_LINE_CHARACTERS + 1):
            lines = io.StringIO(block.replace("\0", "")).readlines()
            if lines and len(longest := max(lines, key=len)) > MAX_LINE_CHARACTERS:
                raise SunaheadError(
                    f"line {number + lines.index(longest) + 1} is longer than {MAX_LINE_CHARACTERS} "
                    "characters. Export fewer columns."
                )
            yield from lines[max(0, self.first_line - 1 - number) :]
            number += len(lines)


def find_table(content: bytes, encoding: str | None) -> Table:
    """Return the table whose rows hold a time and a number, passing over titles and export details."""
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise SunaheadError(f"this is {kind}. Unpack it, or save it as CSV.")
    if content.startswith((b"\xff\xd8\xff", b"\x89PNG")):
        raise SunaheadError("this is a picture. Give the CSV file of readings.")
    whole = Table(content, _encoding(content, encoding), ",")
    head = _with_cells_joined(list(islice(whole.lines(), MAX_TITLE_LINES + SAMPLE_ROWS)))
    if not any(map(clean, head)):
        raise NoTableError("the file is empty. Export it again.")
    readings = {separator: [_cells(line, separator) for line in head] for separator in SEPARATORS}
    counts = {separator: sum(map(_is_data, rows)) for separator, rows in readings.items()}
    # Where a decimal comma or the space in a stamp splits rows too, the earlier separator is the real one.
    separator = next((s for s in SEPARATORS if counts[s] > max(counts.values()) / 2), None)
    if separator is None:
        shown = next(clean(line)[:80] for line in reversed(head) if clean(line))
        raise NoTableError(
            "found no rows that hold a time and a number, such as 2024-06-01 12:00,17.5; "
            f"the file has lines such as {shown!r}. Export it with a column of times and one of power."
        )
    rows = readings[separator]
    first = _first_data_row(rows)
    headings = _headings(rows[:first], rows[first : first + SAMPLE_ROWS])
    return replace(whole, separator=separator, first_line=first + 1, headings=headings)


def _encoding(content: bytes, given: str | None) -> str:
    if given is None:
        encoding = unicode_encoding(content)
        sample = content[:MAX_LINE_CHARACTERS].decode(encoding, "replace")[:-1]
        return "cp1252" if encoding == "utf-8" and "\ufffd" in sample else encoding
    try:
        io.TextIOWrapper(io.BytesIO(content), given, errors="replace").read(1)
    except (LookupError, ValueError):
        raise SunaheadError(f"it cannot be read with --encoding {given}. Give one such as cp1252.") from None
    return given


def _with_cells_joined(lines: list[str]) -> list[str]:
    """Return the lines with each quoted cell of two lines, such as a wrapped heading, moved to its first."""
    for n in range(len(lines) - 1):
        if lines[n].count('"') % 2 and lines[n + 1].count('"') % 2:
            lines[n : n + 2] = f"{lines[n].rstrip()} {lines[n + 1]}"[:MAX_LINE_CHARACTERS], ""
    return lines


def _cells(line: str, separator: str) -> list[str]:
    if separator not in line:
        return [clean(line)]
    return [clean(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _time_column(cells: list[str]) -> int | None:
    """Return the cell, among the first and last few, that most surely is a time."""
    ends = sorted({*range(len(cells))[:8], *range(len(cells))[-8:]})
    kinds = {n: kind for n in ends if (kind := stamp_kind(cells[n]))}
    return min(kinds, key=lambda n: ("stamp", "clock", "date", "count").index(kinds[n]), default=None)


def _is_data(cells: list[str]) -> bool:
    time = _time_column(cells) if len(cells) > 1 and not cells[0].startswith("#") else None
    return time is not None and any(not c or marks_possible(c) for n, c in enumerate(cells) if n != time)


def _first_data_row(rows: list[list[str]]) -> int:
    """Return where the table starts. Export details above it hold dates too, but not in its time column."""
    data = [n for n, cells in enumerate(rows) if _is_data(cells)]
    timed = [n for n in data if any(":" in cell for cell in rows[n])] or data
    typical = rows[timed[len(timed) // 2]]
    time = _time_column(typical) or 0

    def belongs(cells: list[str]) -> bool:
        starts_alike = time == 0 or bool(re.match(r"\d", cells[0])) == bool(re.match(r"\d", typical[0]))
        has_time = time < len(cells) and stamp_kind(cells[time]) is not None and not cells[0].startswith("#")
        return has_time and starts_alike and (len(cells) == len(typical) or _is_data(cells))

    return next(n for n, cells in enumerate(rows) if belongs(cells))


def _is_heading(cells: list[str]) -> bool:
    return not any(stamp_kind(cell) for cell in cells) and any(re.search(r"[^\W\d]", cell) for cell in cells)


def _headings(above: list[list[str]], sample: list[list[str]]) -> tuple[tuple[str, ...], ...]:
    """Return each column's cells in the rows just above the table: group, name, unit."""
    rows: list[list[str]] = []
    for cells in reversed(above):
        if not any(cells) and not rows:
            continue
        is_title = not any(cells[1:]) and bool(rows)
        if len(rows) == 4 or len(cells) < 2 or is_title or not _is_heading(cells):
            break
        if rows and len(cells) != len(rows[0]):
            break
        rows.insert(0, cells)
    width = len(rows[0]) if rows else max(map(len, sample))
    return tuple(tuple(cells[n].lstrip("# ") for cells in rows) for n in range(width))
