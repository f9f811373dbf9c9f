"""A forecast as named single values, for flat topics and Sparkplug alike."""

from datetime import datetime
from typing import NamedTuple

from sunahead.forecasting.flags import Flag
from sunahead.forecasting.message import Forecast
from sunahead.outputs.alerts import DIRECTIONS, Active

MODE_CODES = {"night": 0, "climatology": 1, "meter": 2, "camera": 3, "camera+meter": 4}


class Scalar(NamedTuple):
    value: bool | int | float | str | datetime
    unit: str | None = None


def scalars(forecast: Forecast, active: Active) -> dict[str, Scalar]:
    """Return the values by name. `valid_until` comes last, so that it can mark a set as complete."""
    unit, values = forecast.unit, {}
    for horizon in forecast.horizons:
        powers = dict(zip(map(_percentile, forecast.quantile_levels), horizon.quantiles, strict=True))
        for name, power in (powers | {"mean": horizon.mean, "clear_sky": horizon.clear_sky}).items():
            values[f"power/{horizon.minutes}min/{name}"] = Scalar(float(power), unit)
    for ramp in forecast.ramps:
        folder = f"ramp/{ramp.within_minutes}min"
        values[f"{folder}/threshold"] = Scalar(float(ramp.threshold), unit)
        values[f"{folder}/drop_p95"] = Scalar(float(ramp.drop_p95), unit)
        values[f"{folder}/down_probability"] = Scalar(float(ramp.down_probability))
        values[f"{folder}/up_probability"] = Scalar(float(ramp.up_probability))
        for direction in DIRECTIONS:
            values[f"{folder}/{direction}_alert"] = Scalar((ramp.within_minutes, direction) in active)
    for flag in Flag:
        values[f"flag/{flag}"] = Scalar(flag in forecast.flags)
    return values | {
        "model": Scalar(forecast.model),
        "mode": Scalar(forecast.mode),
        "mode_code": Scalar(MODE_CODES[forecast.mode]),
        "sequence": Scalar(forecast.sequence),
        "issued_at": Scalar(forecast.issued_at),
        "valid_until": Scalar(forecast.valid_until),
    }


def as_numbers(values: dict[str, Scalar]) -> dict[str, str]:
    """Return the payloads of the flat topics: times as seconds since 1970, 0 or 1 for truth, and no text."""
    numbers = {}
    for name, (value, _) in values.items():
        if isinstance(value, datetime):
            numbers[name] = str(int(value.timestamp()))
        elif not isinstance(value, str):
            numbers[name] = f"{value:f}".rstrip("0").rstrip(".")  # never an exponent
    return numbers


def _percentile(level: float) -> str:
    """Return p05 for 0.05 and p97_5 for 0.975: SCADA tag names seldom allow a dot."""
    return "p" + f"{level * 100:011.8f}".rstrip("0").rstrip(".").replace(".", "_")
