"""Numbers as loggers and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cached_property

from sunahead.errors import SunaheadError

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ",", None: None}
MANY_NUMBERS = 20  # a writer that drops trailing zeros would have left one of so many with two decimals
_SPACING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3})")
_FORMS = {
    ".": re.compile(r"[+-]?(?:[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}|\d+|(?=\.\d))(?:\.\d*)?(?:[eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+|(?=,\d))(?:,\d*)?(?:[eE][+-]?\d+)?"),
}
_UNIT = re.compile(r" ?([\u03bckMG]?Wh?(?:/m\^?2)?)$", re.IGNORECASE)


def split_unit(text: str) -> tuple[str, str]:
    """Return a cell's number, in plain digits without spaces, and the unit written after it, if any."""
    text = _SPACING.sub("", unicodedata.normalize("NFKC", text).replace("\u2212", "-"))
    unit = _UNIT.search(text)
    return (text[: unit.start()], unit[1]) if unit else (text, "")


def marks_possible(text: str) -> list[str]:
    """Return the decimal marks with which a cell is a number: none, one or both."""
    number = split_unit(text)[0] if len(text) < 64 else ""
    return [mark for mark, form in _FORMS.items() if form.fullmatch(number)]


class NumberReader:
    """Reads the numbers of one column.

    `all_cells` gives the column afresh, to find its decimal mark. `separator` is the one between columns.
    `beside` gives cells of the other columns, which decide if the column's own do not.
    """

    def __init__(
        self,
        mark: str | None,
        separator: str,
        all_cells: Callable[[], Iterable[str]],
        beside: Callable[[], Iterable[str]] = tuple,
    ) -> None:
        self._beside = beside
        if mark not in DECIMAL_MARKS:
            raise SunaheadError("--decimal must be point or comma.")
        self._given_mark, self._separator, self._all_cells = DECIMAL_MARKS[mark], separator, all_cells

    def __call__(self, text: str) -> float:
        """Return the number in a cell, or raise ValueError."""
        try:
            if text.isdecimal() or self._mark == ".":
                return float(text)
            if "." not in text:
                return float(text.replace(",", "."))
        except ValueError:
            pass
        if self._mark not in marks_possible(text):
            raise ValueError(text)
        return float(split_unit(text)[0].replace("." if self._mark == "," else ",", "").replace(",", "."))

    @cached_property
    def _mark(self) -> str:
        if self._given_mark:
            return self._given_mark
        doubtful, hundreds, marked = "", 0, 0
        for text in self._all_cells():
            if text.isdecimal():
                hundreds += len(text) == 3
            elif len(marks := marks_possible(text)) == 1:
                return marks[0]
            elif marks and ("." in text or "," in text):
                doubtful, marked = text, marked + 1
        if not doubtful or ("." in doubtful and self._separator == ","):
            return "."
        # Every value is like 1.234. Those are three decimals, unless values such as 987 stand between them.
        if not hundreds and ("." in doubtful or self._separator == ";"):
            return "." if "." in doubtful else ","
        if hundreds > 1 and marked >= MANY_NUMBERS:
            return "," if "." in doubtful else "."
        shown = {marks[0] for text in self._beside() if len(marks := marks_possible(text)) == 1}
        if len(shown) == 1:
            return shown.pop()
        raise SunaheadError(
            f"in numbers such as {doubtful} the mark could be for decimals or for thousands. "
            "Name the decimal mark with --decimal point or --decimal comma."
        )
