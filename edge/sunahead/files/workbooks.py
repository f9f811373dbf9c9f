"""The sheets of a workbook as CSV text, so that they take the same way as every other table."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, time, timedelta
from html.parser import HTMLParser

from sunahead.errors import SunaheadError
from sunahead.text_files import unicode_encoding

MAX_CELLS = 20_000_000  # a year of minutes in 38 columns
Sheets = Iterator[tuple[str, Iterable[Sequence[object]]]]


class TooLargeError(SunaheadError):
    """A limit of size was passed."""


def workbook_sheets(content: bytes, max_bytes: int) -> dict[str, bytes] | None:
    """Return each sheet that has cells by its name, or None if the content is no workbook."""
    if content.startswith(b"PK\x03\x04"):
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if not any(part.filename.lower().endswith("xl/workbook.xml") for part in parts):
            if any(part.filename in ("xl/workbook.bin", "content.xml") for part in parts):
                raise SunaheadError("this kind of workbook is not read. Save it as xlsx or CSV.")
            return None
        if sum(part.file_size for part in parts) > max_bytes:
            raise TooLargeError(
                f"unpacked, it is larger than the limit of {max_bytes >> 20} MB. Save it as CSV."
            )
        sheets = _xlsx_sheets(content)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        sheets = _xls_sheets(content)
    elif re.match(r"(?is)\W{0,9}<.*<table\b", content[:65536].decode(unicode_encoding(content), "replace")):
        sheets = _markup_sheets(content)
    else:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles that portals leave out
            return _as_csv(sheets, max_bytes)
    except TooLargeError:
        raise
    except Exception as error:  # the libraries raise whatever a damaged file trips them into
        raise SunaheadError(
            f"the workbook is damaged or has a password ({str(error)[:100]}). Save it again as xlsx or CSV."
        ) from None


def _xlsx_sheets(content: bytes) -> Sheets:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # portals write wrong ones
        yield sheet.title, sheet.iter_rows(values_only=True)


def _xls_sheets(content: bytes) -> Sheets:
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype != xlrd.XL_CELL_DATE:
            return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value
        return (
            timedelta(cell.value) if cell.value <= 1 else xlrd.xldate_as_datetime(cell.value, book.datemode)
        )

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True)
    for number in range(book.nsheets):
        sheet = book.sheet_by_index(number)
        yield sheet.name, ([*map(value, row)] for row in sheet.get_rows())
        book.unload_sheet(number)


def _markup_sheets(content: bytes) -> Sheets:
    """Many portals' "Excel" download is an HTML table, or Excel 2003's XML, under the name .xls."""
    parser = _Tables()
    parser.feed(content.decode(unicode_encoding(content), "replace"))
    yield from ((f"table {number}", rows) for number, rows in enumerate(parser.tables, 1))


class _Tables(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.tables: list[list[list[str]]] = []
        self._open: list[str] | None = None  # the row whose last cell is being read

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag, given = tag.removeprefix("ss:"), dict(attrs)
        if tag == "table":
            self.tables.append([[]])
        elif tag in ("tr", "row") and self.tables:
            self.tables[-1].append([])
        elif tag in ("td", "th", "cell") and self.tables:
            self._open = self.tables[-1][-1]
            skipped = min(int(given.get("ss:index") or 0), 256) - 1 - len(self._open)
            self._open += [""] * max(0, skipped) + [""]

    def handle_endtag(self, tag: str) -> None:
        if tag.removeprefix("ss:") in ("td", "th", "cell", "table"):
            self._open = None

    def handle_data(self, data: str) -> None:
        if self._open and len(self._open[-1]) < 1000:
            self._open[-1] = " ".join([*self._open[-1].split(), *data.split()])


def _as_csv(sheets: Sheets, max_bytes: int) -> dict[str, bytes]:
    texts, cells, size = {}, 0, 0
    for name, rows in sheets:
        stream, width = io.StringIO(), 0
        writer = csv.writer(stream, lineterminator="\n")
        for row in rows:
            cells += len(row) + 1
            shown = [_text(cell) for cell in row]
            while shown and not shown[-1]:
                shown.pop()
            width = max(width, len(shown))
            if width == 1:  # a CSV file that was opened with the wrong separator
                size += stream.write("".join(shown) + "\n")
            else:
                size += writer.writerow(shown + [""] * (width - len(shown)))
            if cells > MAX_CELLS or size > max_bytes:
                raise TooLargeError(
                    f"it has more than {MAX_CELLS:,} cells or {max_bytes >> 20} MB of text. Split it."
                )
        if width:
            texts[name.replace("/", " ")] = _with_even_top(stream.getvalue(), width).encode()
    if not texts:
        raise ValueError("it has no cells")
    return texts


def _with_even_top(text: str, width: int) -> str:
    """Return CSV text whose first rows have equal lengths, by which headings are told from titles."""
    *top, rest = text.split("\n", 50)
    counts = [len(next(csv.reader([line]), [])) for line in top]
    return "\n".join(
        [*(line + "," * (width - n) * (n > 1) for line, n in zip(top, counts, strict=True)), rest]
    )


def _text(cell: object) -> str:
    # Workbooks hold times as fractions of a day, which leaves them a hair off the second.
    if isinstance(cell, datetime):
        return f"{cell + timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(cell, time):
        cell = timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second + cell.microsecond / 1e6)
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return "" if cell is None else " ".join(str(cell).splitlines())
