"""Reading and checking the messages in a JSON Lines file of forecasts."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

from pydantic import AwareDatetime, BaseModel, Field, ValidationError

from sunahead.errors import SunaheadError
from sunahead.forecasting.message import SCHEMA

MAX_LINE_CHARACTERS = 1_000_000  # the largest message has about 60,000
# A file is known by its first bytes, whatever its name.
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh": bz2.open,
}
_OTHER_PACKINGS = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "Zstandard"}
_APART = "Score the parts one by one"

Number = Annotated[float, Field(ge=-1e12, le=1e12)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Minutes = Annotated[int, Field(ge=1, le=1440)]


class _Horizon(BaseModel):
    minutes: Minutes
    mean: Number
    quantiles: list[Number]


class _Ramp(BaseModel):
    within_minutes: Minutes
    threshold: Number
    down_probability: Fraction
    up_probability: Fraction


class _Block(BaseModel):
    minutes: Annotated[int, Field(ge=1, le=60)]
    start: AwareDatetime
    mean: Number
    quantiles: list[Number]


class _SetPoint(BaseModel):
    ramp_limit_per_min: Annotated[float, Field(gt=0, le=1e12)]
    risk: Fraction
    power: Number | None


class Message(BaseModel):
    """As much of a forecast as scoring needs, so that another system's can be scored too."""

    version: int = Field(SCHEMA, alias="schema")
    site: str | None = None
    issued_at: AwareDatetime
    mode: str = "not stated"
    model: str = "not stated"
    unit: str | None = None
    quantile_levels: list[Fraction] = Field(min_length=1, max_length=1000)
    horizons: list[_Horizon]
    ramps: list[_Ramp] = []
    blocks: list[_Block] | None = None
    set_point: _SetPoint | None = None


def read_messages(path: Path, unit: str) -> Iterator[Message]:
    """Yield the file's messages, all for one site and with the same levels. There is at least one."""
    if path.is_dir() or not path.exists():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise SunaheadError(f"{path} {cause}. Give a file of forecasts, as `sunahead replay` writes.")
    first = None
    for number, line in enumerate(_lines(path), start=1):
        place = f"{path}, line {number}"
        if len(line) == MAX_LINE_CHARACTERS:
            raise SunaheadError(
                f"{place} is over {MAX_LINE_CHARACTERS:,} characters. Put one forecast a line."
            )
        if line := line.strip().lstrip("\ufeff"):
            message = _parse(line, place)
            first = first or message
            _check(message, first, unit, place)
            yield message
    if first is None:
        raise SunaheadError(f"{path} is empty. `sunahead replay` writes a file of forecasts.")


def _lines(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        start = file.peek(8)
        for magic, name in _OTHER_PACKINGS.items():
            if start.startswith(magic):
                raise SunaheadError(f"{path} is a {name} file. Unpack it, or pack it with gzip, xz or bzip2.")
        unpack = next((each for magic, each in _UNPACKERS.items() if start.startswith(magic)), None)
        try:
            with unpack(file) if unpack else file as stream:
                # Windows PowerShell writes UTF-16 when a subscriber's output is redirected.
                is_wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
                text = io.TextIOWrapper(stream, "utf-16" if is_wide else "utf-8-sig", errors="replace")
                yield from iter(lambda: text.readline(MAX_LINE_CHARACTERS), "")
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise SunaheadError(
                f"{path} is damaged or cut short ({error}). Copy or write it again."
            ) from None


def _parse(line: str, place: str) -> Message:
    try:
        return Message.model_validate_json(line)
    except ValidationError as error:
        problem = error.errors(include_url=False)[0]
    if problem["type"] == "json_invalid":
        raise SunaheadError(
            f"{place} is not JSON, or is cut short: {line[:40]!r}. Put one whole forecast on each line, as "
            "`sunahead replay` does."
        )
    key = ".".join(map(str, problem["loc"])) or "the message"
    raise SunaheadError(f"{place} is not a forecast ({key}: {problem['msg']}). Correct or remove the line.")


def _check(message: Message, first: Message, unit: str, place: str) -> None:
    levels = message.quantile_levels
    if message.version > SCHEMA:
        fault = f"has schema {message.version} and this Sunahead reads up to {SCHEMA}. Upgrade Sunahead"
    elif message.unit not in (None, unit):
        fault = f"is in {message.unit[:20]!r} and the site in {unit}. Give the site file it was made with"
    elif message.site != first.site:
        fault = f"is for the site {message.site!r:.70}, and the first one for {first.site!r:.70}. {_APART}"
    elif levels != first.quantile_levels:
        fault = f"has other quantile levels than the first forecast. {_APART}"
    elif not 1971 <= message.issued_at.year <= 2200:
        fault = f"is issued in the year {message.issued_at.year}. Correct or remove the line"
    elif any(low >= high for low, high in pairwise(levels)):
        fault = "has quantile levels that do not rise. Correct or remove the line"
    elif any(len(step.quantiles) != len(levels) for step in message.horizons) or any(
        len(block.quantiles) != len(levels) for block in message.blocks or ()
    ):
        fault = "does not have one quantile for each level. Correct or remove the line"
    else:
        return
    raise SunaheadError(f"{place} {fault}.")
