"""Files that hold several tables, one below the other."""

import re

from sunahead.files.layout import split_cells
from sunahead.files.names import names_inverter, words
from sunahead.files.table import Table

MAX_SECTIONS = 2000
MAX_HEAD_LINES = 30


def sections(table: Table) -> dict[str, bytes]:
    """Return each table by its title, or nothing if there is only one.

    A new table starts where the headings come again with other columns, or under an inverter's name.
    Headings that are merely repeated, as in files that were laid end to end, start none.
    """
    known = {
        cell.casefold() for column in table.headings for cell in column if re.search(r"[^\W\d]{2}", cell)
    }
    if not known:
        return {}
    has_number = re.compile(rf"(^|{re.escape(table.separator)})[\"'= ]*[-+]?\d")
    head = table.preamble.splitlines(keepends=True)
    parts, above = [(0, head)], list[str]()  # each table's first row, and the lines above it
    for number, line in enumerate(table.lines()):
        if not (line[:1].isdigit() or has_number.search(line)):
            above = [*above[1 - MAX_HEAD_LINES :], line]
        elif above:
            if len(parts) <= MAX_SECTIONS and _starts_table(above, parts[-1][1], known, table.separator):
                parts.append((number, above))
            above = []
    if len(parts) == 1:
        return {}
    lines, found = list(table.lines()), dict[str, bytes]()
    ends = [first - len(head) for first, head in parts[1:]]
    for n, ((first, head), end) in enumerate(zip(parts, [*ends, None], strict=True), 1):
        title = _inverter(head, table.separator)
        title = title if title and title not in found else f"{title or 'table'} ({n})"
        found[title] = "".join([*head, *lines[first:end]]).encode()
    return found


def _starts_table(above: list[str], before: list[str], known: set[str], separator: str) -> bool:
    def headings(lines: list[str]) -> set[tuple[str, ...]]:
        rows = ([cell.lstrip("# ").casefold() for cell in split_cells(line, separator)] for line in lines)
        return {(*filter(None, cells),) for cells in rows if len(cells) > 1 and known.intersection(cells)}

    is_renamed = _inverter(above, separator) not in ("", _inverter(before, separator))
    return bool(own := headings(above)) and (is_renamed or not own <= headings(before))


def _inverter(head: list[str], separator: str) -> str:
    """Return the last line of a single cell that names an inverter."""
    titles = (words(line) for line in reversed(head) if not any(split_cells(line, separator)[1:]))
    return next(filter(names_inverter, titles), "")[:60]
