"""The readings of a meter, as every command takes them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import isnan

import numpy as np

from sunahead.observations import Reading, to_datetime

WARNING = "Warning: "  # starts a note that the readings are likely wrong
_AT_ONCE = 4096  # readings that are Python numbers at a time


@dataclass(frozen=True)
class Origin:
    """How the files were understood, in words for the user."""

    files: int = 0
    series: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    zones: tuple[str, ...] = ()
    is_unit_guessed: bool = False
    unread: tuple[str, ...] = ()  # other columns of power or energy


@dataclass(frozen=True, eq=False)
class PowerSeries:
    """Readings at their own rate, one for each time. `sunahead.minutes` takes them to minutes."""

    times_s: np.ndarray  # [readings] rising
    values: np.ndarray  # [readings] in the plant's unit, finite and not negative
    curtailed: np.ndarray  # [readings] bool
    notes: tuple[str, ...] = ()  # what was assumed or left out, for the user
    averaged: bool = False  # each value is the mean of the interval that ends at its time
    intervals_s: np.ndarray | None = None  # [readings] the meter's interval around each, NaN if unknown
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # by field of Reading, NaN if unknown
    origin: Origin = Origin()
    warnings: tuple[str, ...] = ()  # where the readings do not fit the sun
    unmetered: "PowerSeries | None" = None  # times with a pyranometer's or a reference's reading alone; NaN

    @property
    def interval_s(self) -> float | None:
        """The meter's usual interval, if the files show one."""
        known_s = np.empty(0) if self.intervals_s is None else self.intervals_s[~np.isnan(self.intervals_s)]
        return float(np.median(known_s)) if known_s.size else None

    def select(self, rows: np.ndarray | slice) -> "PowerSeries":
        return replace(
            self,
            times_s=self.times_s[rows],
            values=self.values[rows],
            curtailed=self.curtailed[rows],
            intervals_s=None if self.intervals_s is None else self.intervals_s[rows],
            extras={name: values[rows] for name, values in self.extras.items()},
        )

    def readings(self) -> Iterator[Reading]:
        for start in range(0, self.times_s.size, _AT_ONCE):
            part = self.select(slice(start, start + _AT_ONCE))
            optional = part.extras | ({} if part.intervals_s is None else {"interval_s": part.intervals_s})
            columns = (part.times_s, part.values, part.curtailed, *optional.values())
            for time_s, value, curtailed, *more in zip(*(each.tolist() for each in columns), strict=True):
                known = {name: each for name, each in zip(optional, more, strict=True) if not isnan(each)}
                averaged = self.averaged and "interval_s" in known
                yield Reading(to_datetime(time_s), float(value), bool(curtailed), averaged=averaged, **known)
