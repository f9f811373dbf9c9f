"""Reading a JSON Lines file of forecast messages into arrays."""

import codecs
import io
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import AwareDatetime, BaseModel, Field, ValidationError

from sunahead.errors import SunaheadError
from sunahead.forecasting.message import SCHEMA

MAX_LINE_CHARACTERS = 1_000_000  # the largest message has about 60,000
DEFAULT_HORIZONS_MIN = (1, 5, 10, 15, 30, 60)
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


@dataclass(frozen=True, eq=False)
class Forecasts:
    levels: np.ndarray
    steps: np.ndarray  # [rows, 3 + levels]: issue time, minutes ahead, mean, quantiles
    ramps: np.ndarray  # [rows, 5]: issue time, window, threshold, down and up probabilities
    examples: dict[float, np.ndarray]  # by issue time, one forecast an hour: [horizons, 1 + levels]
    modes: Counter[str]
    models: Counter[str]
    repeats: int  # messages left out because an earlier one has their issue time


def read_forecasts(path: Path, unit: str, horizons_min: Collection[int] | None = None) -> Forecasts:
    """Keep the given horizons; by default those of DEFAULT_HORIZONS_MIN, or all if the file has none."""
    asked = set(horizons_min or ())
    first, seen, hours, repeats = None, set[float](), set[float](), 0
    steps, ramps, examples, modes, models = [], [], {}, Counter[str](), Counter[str]()
    for place, message in _messages(path):
        first = first or message
        _check(message, first, unit, place)
        if (issued_s := message.issued_at.timestamp()) in seen:
            repeats += 1
            continue
        seen.add(issued_s)
        offered = {step.minutes: step for step in message.horizons}
        horizons_min = horizons_min or offered.keys() & set(DEFAULT_HORIZONS_MIN) or set(offered)
        rows = [(issued_s, m, step.mean, *step.quantiles) for m, step in offered.items() if m in horizons_min]
        steps.append(np.array(rows).reshape(-1, 3 + len(first.quantile_levels)))
        ramps.append(np.array([(issued_s, *dict(ramp).values()) for ramp in message.ramps]).reshape(-1, 5))
        if offered and issued_s // 3600 not in hours:
            hours.add(issued_s // 3600)
            examples[issued_s] = np.array([(m, *offered[m].quantiles) for m in sorted(offered)], np.float32)
        modes[message.mode] += 1
        models[message.model] += 1
    if first is None:
        raise SunaheadError(f"{path} is empty. `sunahead replay` writes a file of forecasts.")
    tables = (np.concatenate(steps), np.concatenate(ramps))
    if absent := asked - set(tables[0][:, 1]):
        raise SunaheadError(f"{path} has no forecast for {min(absent)} minutes ahead. Change --horizons.")
    if not len(tables[0]):
        raise SunaheadError(f"The forecasts in {path} have no horizons. Check what wrote them.")
    return Forecasts(np.array(first.quantile_levels), *tables, examples, modes, models, repeats)


def _messages(path: Path) -> Iterator[tuple[str, Message]]:
    if path.is_dir() or not path.exists():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise SunaheadError(f"{path} {cause}. Give a file of forecasts, as `sunahead replay` writes.")
    with path.open("rb") as stream:
        # Windows PowerShell writes UTF-16 when a subscriber's output is redirected.
        is_wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        text = io.TextIOWrapper(stream, "utf-16" if is_wide else "utf-8-sig", errors="replace")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS), ""), start=1):
            place = f"{path}, line {number}"
            if len(line) == MAX_LINE_CHARACTERS:
                raise SunaheadError(
                    f"{place} is over {MAX_LINE_CHARACTERS:,} characters. Put one forecast a line."
                )
            if line := line.strip().lstrip("\ufeff"):
                yield place, _parse(line, place)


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
    elif any(len(step.quantiles) != len(levels) for step in message.horizons):
        fault = "does not have one quantile for each level. Correct or remove the line"
    else:
        return
    raise SunaheadError(f"{place} {fault}.")
