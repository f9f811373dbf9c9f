"""Finding the table in a CSV file: its encoding, separator, column names and first row."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from sunahead.errors import SunaheadError
from sunahead.files.layout import clean, find_headings, first_data_row, is_data, split_cells
from sunahead.files.names import listed, words
from sunahead.text_files import unicode_encoding

SEPARATORS = ";\t,| "
MAX_LINE_CHARACTERS = 65536
USUAL_TITLE_LINES, MAX_TITLE_LINES = 200, 2000
SAMPLE_ROWS = 20
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip file",
    b"7z\xbc\xaf": "a 7-Zip file",
    b"Rar!": "a RAR file",
    b"SQLite format": "a database",
    b"CDF\x01": "a netCDF file",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF file",
}

Row = tuple[int, list[str]]  # line number, cells


class NoTableError(SunaheadError):
    """The file has no rows of readings."""


@dataclass(frozen=True)
class Table:
    """A table that is read afresh on each pass, so that a long file is never held as rows."""

    content: bytes
    encoding: str
    separator: str
    first_line: int = 1
    headings: tuple[tuple[str, ...], ...] = ()  # for each column, its cell in each heading row
    preamble: str = ""  # the lines above the table
    first_cells: tuple[str, ...] = ()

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

    def listed(self, numbers: Sequence[int]) -> str:
        return listed([self.describe(n) for n in numbers])

    def column_named(self, wanted: str, option: str) -> int:
        """Return the column that an option names, by heading in any letter case or by number from 1."""
        columns, key = range(len(self.headings)), words(wanted).replace(" ", "")
        keys = [{words(name).replace(" ", "") for name in (self.name(n), *self.headings[n])} for n in columns]
        found = [n for n in columns if wanted in self.headings[n]] or [
            n for n in columns if key and key in keys[n]
        ]
        if len(found) == 1:
            return found[0]
        if wanted.isdecimal() and len(wanted) < 6 and int(wanted) - 1 in columns:
            return int(wanted) - 1
        raise (SunaheadError if found else NoTableError)(
            f"{option} {wanted!r} fits {'several' if found else 'none'} of {self.listed(columns)}. "
            "Give the column's number" + ("." if self.encoding != "cp1252" else ", or the file's --encoding.")
        )

    def _swallows_rows(self, cells: list[str]) -> bool:
        """Return whether a cell of several lines holds rows of the table, as opposed to a long remark."""
        lines = [line for cell in cells for line in cell.split("\n")[1:4]]
        return any(is_data(split_cells(line, self.separator)) for line in lines)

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
            raise NoTableError(f"this is {kind}. Unpack it, or save it as CSV.")
    if content.startswith((b"\xff\xd8\xff", b"\x89PNG")):
        raise NoTableError("this is a picture. Give the CSV file of readings.")
    whole = Table(content, _encoding(content, encoding), ",")
    for size in (USUAL_TITLE_LINES + SAMPLE_ROWS, MAX_TITLE_LINES + SAMPLE_ROWS):
        head = _with_cells_joined(list(islice(whole.lines(), size)))
        readings = {separator: [split_cells(line, separator) for line in head] for separator in SEPARATORS}
        counts = {separator: sum(map(is_data, rows)) for separator, rows in readings.items()}
        if len(head) < size or max(counts.values()) >= SAMPLE_ROWS:
            break
    if not any(map(clean, head)):
        raise NoTableError("the file is empty. Export it again.")
    # Where a decimal comma or the space in a stamp splits rows too, the earlier separator is the real one.
    separator = next((s for s in SEPARATORS if counts[s] > max(counts.values()) / 2), None)
    if separator is None:
        if re.match(r"\s*(\{|\[\s*[\[{])", "".join(head[:3])):
            raise NoTableError("this is JSON, which is not read. Export it as CSV.")
        shown = next(clean(line)[:80] for line in reversed(head) if clean(line))
        where = f" within the limit of {MAX_TITLE_LINES} lines from the top" if len(head) == size else ""
        raise NoTableError(
            f"found no rows that hold a time and a number, such as 2024-06-01 12:00,17.5{where}; "
            f"the file has lines such as {shown!r}. Export it with a column of times and one of power."
        )
    rows = readings[separator]
    first = first_data_row(rows)
    headings = find_headings(rows[:first], rows[first : first + SAMPLE_ROWS])
    return Table(
        content, whole.encoding, separator, first + 1, headings, "".join(head[:first]), (*rows[first],)
    )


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
