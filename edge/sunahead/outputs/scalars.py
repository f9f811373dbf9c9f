"""A forecast as named single values, for flat topics and Sparkplug alike."""

from collections.abc import Iterator
from datetime import datetime
from itertools import chain, groupby, islice
from typing import NamedTuple

from sunahead.forecasting.flags import Flag
from sunahead.forecasting.message import Block, Forecast, Horizon
from sunahead.forecasting.trust import Quality
from sunahead.outputs.alerts import DIRECTIONS, Active
from sunahead.sampling.history import AHEAD_MIN

MODE_CODES = {"night": 0, "climatology": 1, "meter": 2, "camera": 3, "camera+meter": 4}
_Named = tuple[str, bool | float | datetime | None, str | None]  # name, value, unit


class Scalar(NamedTuple):
    value: bool | int | float | str | datetime | None  # None is a power that is not known
    unit: str | None = None
    quality: Quality | None = None  # None for what describes the forecast, which is true in any case


def scalars(forecast: Forecast, active: Active, quality: Quality = "good") -> dict[str, Scalar]:
    """Return the values by name. `valid_until` comes last, so that it can mark a set as complete."""
    values = {
        name: Scalar(value, unit, "bad" if value is None else quality)
        for name, value, unit in chain(_powers(forecast), _blocks(forecast), _ramps(forecast, active))
    }
    for flag in Flag:
        values[f"flag/{flag}"] = Scalar(flag in forecast.flags)
    return values | {
        "present_known": Scalar(forecast.present is not None),
        "model": Scalar(forecast.model),
        "mode": Scalar(forecast.mode),
        "mode_code": Scalar(MODE_CODES[forecast.mode]),
        "usable": Scalar(quality == "good"),
        "sequence": Scalar(forecast.sequence),
        "issued_at": Scalar(forecast.issued_at),
        "valid_until": Scalar(forecast.valid_until),
    }


def as_numbers(values: dict[str, Scalar]) -> dict[str, str]:
    """Return the payloads of the flat topics: times as seconds since 1970, 0 or 1 for truth, and no text."""
    numbers = {}
    for name, (value, *_) in values.items():
        if isinstance(value, datetime):
            numbers[name] = str(int(value.timestamp()))
        elif isinstance(value, int | float):
            numbers[name] = f"{value:f}".rstrip("0").rstrip(".")  # never an exponent
    return numbers


def _powers(forecast: Forecast) -> Iterator[_Named]:
    unit = forecast.unit
    for horizon in forecast.horizons:
        folder = f"power/{horizon.minutes}min"
        yield from _distribution(folder, horizon, forecast)
        yield f"{folder}/clear_sky", float(horizon.clear_sky), unit
    yield "present", None if forecast.present is None else float(forecast.present), unit
    yield "availability", float(forecast.availability), None
    if set_point := forecast.set_point:
        yield "set_point/power", float(set_point.power), unit
        yield "set_point/ramp_limit_per_min", float(set_point.ramp_limit_per_min), f"{unit}/min"
        yield "set_point/risk", float(set_point.risk), None


def _blocks(forecast: Forecast) -> Iterator[_Named]:
    """Name each by its place among those of its length: 0 is in progress, 1 comes next."""
    for minutes, blocks in groupby(forecast.blocks, lambda block: block.minutes):
        # A further block comes and goes as the hour ahead moves on, and a tag must always have a value.
        for place, block in enumerate(islice(blocks, AHEAD_MIN // minutes)):
            folder = f"block/{minutes}min/{place}"
            yield from _distribution(folder, block, forecast)
            yield f"{folder}/start", block.start, None
            yield f"{folder}/end", block.end, None


def _ramps(forecast: Forecast, active: Active) -> Iterator[_Named]:
    for ramp in forecast.ramps:
        folder = f"ramp/{ramp.within_minutes}min"
        yield f"{folder}/threshold", float(ramp.threshold), forecast.unit
        yield f"{folder}/drop_p95", float(ramp.drop_p95), forecast.unit
        yield f"{folder}/down_probability", float(ramp.down_probability), None
        yield f"{folder}/up_probability", float(ramp.up_probability), None
        for direction in DIRECTIONS:
            yield f"{folder}/{direction}_alert", (ramp.within_minutes, direction) in active, None


def _distribution(folder: str, part: Horizon | Block, forecast: Forecast) -> Iterator[_Named]:
    for level, power in zip(forecast.quantile_levels, part.quantiles, strict=True):
        yield f"{folder}/{_percentile(level)}", float(power), forecast.unit
    yield f"{folder}/mean", float(part.mean), forecast.unit


def _percentile(level: float) -> str:
    """Return p05 for 0.05 and p97_5 for 0.975: SCADA tag names seldom allow a dot."""
    return "p" + f"{level * 100:011.8f}".rstrip("0").rstrip(".").replace(".", "_")
