"""The forecast message. docs/forecast.schema.json describes its JSON form."""

import json
from dataclasses import dataclass
from datetime import datetime, timezone
from functools import lru_cache
from typing import Any

import pydantic_core

SCHEMA = 1
INTERVAL_S = 60
VALID_FOR_S = 180  # two missed cycles
MODES = ("camera+meter", "camera", "meter", "climatology", "night")


@dataclass(frozen=True, init=False)
class Horizon:
    """The mean power of the minute that ends at `time`, in the forecast's unit."""

    minutes: int
    time: datetime
    clear_sky: float
    mean: float
    quantiles: tuple[float, ...]

    def __init__(
        self, minutes: int, time: datetime, clear_sky: float, mean: float, quantiles: tuple[float, ...]
    ) -> None:
        # Twice as fast as a frozen dataclass's own, and a year's replay makes 30 million.
        fields = self.__dict__
        fields["minutes"], fields["time"], fields["clear_sky"] = minutes, time, clear_sky
        fields["mean"], fields["quantiles"] = mean, quantiles


@dataclass(frozen=True)
class Ramp:
    """The chance that power leaves its present level by more than `threshold` at any minute of a window."""

    within_minutes: int
    threshold: float
    down_probability: float
    up_probability: float
    drop_p95: float  # the deepest drop is greater than this in 5 % of paths


@dataclass(frozen=True)
class Block:
    """The mean power from `start` to `end`. A block in progress includes what has been measured of it."""

    minutes: int
    start: datetime
    end: datetime
    mean: float
    quantiles: tuple[float, ...]


@dataclass(frozen=True)
class SetPoint:
    """The highest export from which the plant can come down at the ramp limit ahead of every cloud."""

    ramp_limit_per_min: float
    risk: float  # that `power` is too high
    power: float


@dataclass(frozen=True)
class Forecast:
    """One forecast. Times are UTC."""

    site: str
    sequence: int
    issued_at: datetime
    valid_until: datetime
    mode: str
    flags: tuple[str, ...]
    model: str
    unit: str
    quantile_levels: tuple[float, ...]
    horizons: tuple[Horizon, ...]
    ramps: tuple[Ramp, ...]
    present: float | None = None  # the level that ramps are counted from; None if it is not measured
    availability: float = 1.0  # share of the plant that can produce; every value allows for it
    blocks: tuple[Block, ...] = ()  # by length, then by start
    set_point: SetPoint | None = None  # a Forecaster always gives one

    def to_dict(self) -> dict[str, Any]:
        """Return the message as `json.loads` would."""
        return self._message(list(map(_plain, self.horizons)), list(map(_plain, self.blocks)))

    def to_json(self) -> str:
        """Return the message on one line."""
        # pydantic is several times faster than `json`, and writes whole seconds in UTC as `format_time` does.
        if self.issued_at.tzinfo is timezone.utc and not self.issued_at.microsecond:
            message = self._message(list(map(vars, self.horizons)), list(map(vars, self.blocks)))
            text = pydantic_core.to_json(message, fallback=float).decode()
            if text.isascii() and "NaN" not in text and "Infinity" not in text:
                return text
        return json.dumps(self.to_dict(), separators=(",", ":"), allow_nan=False)

    def _message(self, horizons: list[dict[str, Any]], blocks: list[dict[str, Any]]) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "site": self.site,
            "sequence": self.sequence,
            "issued_at": format_time(self.issued_at),
            "valid_until": format_time(self.valid_until),
            "mode": self.mode,
            "flags": list(self.flags),
            "model": self.model,
            "unit": self.unit,
            "interval_s": INTERVAL_S,
            "quantile_levels": list(self.quantile_levels),
            "horizons": horizons,
            "ramps": [dict(vars(ramp)) for ramp in self.ramps],
            "present": self.present,
            "availability": self.availability,
            "blocks": blocks,
            "set_point": self.set_point and dict(vars(self.set_point)),
        }


def _plain(part: Horizon | Block) -> dict[str, Any]:
    if isinstance(part, Horizon):
        return vars(part) | {"time": format_time(part.time), "quantiles": list(part.quantiles)}
    times = {"start": format_time(part.start), "end": format_time(part.end)}
    return vars(part) | times | {"quantiles": list(part.quantiles)}


@lru_cache(maxsize=256)  # each minute is a horizon of sixty forecasts
def format_time(time: datetime) -> str:
    """Return a time as every message gives it: 2017-09-22T19:00:00Z."""
    return time.astimezone(timezone.utc).isoformat(timespec="seconds").removesuffix("+00:00") + "Z"
