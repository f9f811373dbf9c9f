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


@dataclass(frozen=True)
class Horizon:
    """The mean power of the minute that ends at `time`, in the forecast's unit."""

    minutes: int
    time: datetime
    clear_sky: float
    mean: float
    quantiles: tuple[float, ...]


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
            "horizons": [
                vars(horizon) | {"time": format_time(horizon.time), "quantiles": list(horizon.quantiles)}
                for horizon in self.horizons
            ],
            "ramps": [dict(vars(ramp)) for ramp in self.ramps],
            "present": self.present,
            "availability": self.availability,
            "blocks": [
                vars(block)
                | {
                    "start": format_time(block.start),
                    "end": format_time(block.end),
                    "quantiles": list(block.quantiles),
                }
                for block in self.blocks
            ],
            "set_point": self.set_point and dict(vars(self.set_point)),
        }

    def to_json(self) -> str:
        """Return the message on one line."""
        message = self.to_dict()
        text = pydantic_core.to_json(message, fallback=float).decode()  # several times faster than `json`
        if "NaN" in text or "Infinity" in text or not text.isascii():  # refuse or escape these
            return json.dumps(message, separators=(",", ":"), allow_nan=False)
        return text


@lru_cache(maxsize=256)  # each minute is a horizon of sixty forecasts
def format_time(time: datetime) -> str:
    """Return a time as every message gives it: 2017-09-22T19:00:00Z."""
    return time.astimezone(timezone.utc).isoformat(timespec="seconds").removesuffix("+00:00") + "Z"
