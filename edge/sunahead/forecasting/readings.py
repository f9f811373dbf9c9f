"""Readings as rows of numbers, and their means over each minute."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sunahead.observations import Reading, to_seconds
from sunahead.sampling.history import MINUTES, NOW, PAST_MIN
from sunahead.solar.plant import MAX_IRRADIANCE_W_M2, NEAR_LIMIT, Plant

# Past these multiples of the rating a reading is a wrong unit or a wrong register, not power.
PLAUSIBLE_RANGE = (-0.5, 2.5)
# Inverters settle a little under a set point: by a share of it, and by a share of the rating.
SET_POINT_SLACK = (0.02, 0.005)
UNHEEDED = 0.05  # of the rating; output this far above a set point shows that the plant does not follow it
LONGEST_INTERVAL_MIN = 60
KEPT_MIN = PAST_MIN + LONGEST_INTERVAL_MIN  # so that even an hourly meter shows its pace


class Minutes(NamedTuple):
    """Means over each of the PAST_MIN minutes; NaN where unknown. A row of readings has the same columns."""

    time_s: np.ndarray
    value: np.ndarray
    curtailed: np.ndarray  # the share of the readings that were held down
    availability: np.ndarray
    irradiance: np.ndarray
    reference: np.ndarray
    interval_s: np.ndarray
    averaged_s: np.ndarray  # the span that `value` is the mean of, if over a minute


_MINUTE_ENDS_S = 60.0 * MINUTES[:PAST_MIN]
COLUMNS = len(Minutes._fields)
TIME, VALUE, INTERVAL = map(Minutes._fields.index, ("time_s", "value", "interval_s"))


def to_row(reading: Reading, plant: Plant) -> tuple[list[float], bool]:
    """Return a reading's columns, with NaN for all that is absent or impossible, and whether none is that."""
    lowest, highest = (plant.rating * multiple for multiple in PLAUSIBLE_RANGE)
    ranges = (
        (reading.value, lowest, highest),
        (reading.availability, 0, 1 + 1e-6),  # a sum of shares may round up
        (reading.limit, lowest, math.inf),
        (reading.irradiance, PLAUSIBLE_RANGE[0] * MAX_IRRADIANCE_W_M2, MAX_IRRADIANCE_W_M2),
        (reading.reference, lowest, highest),
        (reading.interval_s, 0, math.inf),
    )
    numbers = [
        given if given is not None and low <= given <= high else math.nan for given, low, high in ranges
    ]
    is_sound = sum(map(math.isnan, numbers)) == sum(given is None for given, _, _ in ranges)
    value, availability, limit, irradiance, reference, interval_s = numbers
    interval_s = min(interval_s, 60 * LONGEST_INTERVAL_MIN)
    curtailed = reading.curtailed or _binds(limit, value, availability, plant)
    averaged_s = interval_s if reading.averaged and interval_s > 60 else math.nan
    row = [value, float(curtailed), min(availability, 1), irradiance, reference, interval_s, averaged_s]
    return [to_seconds(reading.time), *row], is_sound and not math.isnan(value)


def _binds(limit: float, value: float, availability: float, plant: Plant) -> bool:
    """Return whether the set point `limit` is what holds the output at `value`. Any may be NaN."""
    if limit >= NEAR_LIMIT * plant.limit * (1 if math.isnan(availability) else availability):
        return False
    slack = SET_POINT_SLACK[0] * limit + SET_POINT_SLACK[1] * plant.rating
    return limit - slack <= value <= limit + UNHEEDED * plant.rating


class ReadingLog:
    """Rows in order of their stamps, whatever order they came in. A later one replaces one of equal stamp."""

    def __init__(self) -> None:
        self._rows = np.empty((0, COLUMNS))  # never changed in place, so copies of the log may share it
        self._unsorted: list[list[float]] = []

    def add(self, row: list[float]) -> None:
        self._unsorted.append(row)

    def between(self, after_s: float, until_s: float) -> np.ndarray:
        """Return the rows stamped later than `after_s` and no later than `until_s`."""
        rows = self._sorted()
        first, last = rows[:, TIME].searchsorted((after_s, until_s), "right")
        return rows[first:last]

    def drop_until(self, time_s: float) -> None:
        self._rows = self.between(time_s, math.inf)

    def __copy__(self) -> "ReadingLog":
        twin = ReadingLog()
        twin._rows = self._sorted()
        return twin

    def _sorted(self) -> np.ndarray:
        if self._unsorted:
            first_new = len(self._rows)
            # Stored by column, since searching a strided column would copy it first.
            rows = np.empty((first_new + len(self._unsorted), COLUMNS), order="F")
            rows[:first_new], rows[first_new:], self._unsorted = self._rows, self._unsorted, []
            if any(
                later <= earlier for earlier, later in pairwise(rows[max(first_new - 1, 0) :, TIME].tolist())
            ):
                rows = rows[rows[:, TIME].argsort(kind="stable")]
                rows = np.asfortranarray(rows[np.append(rows[1:, TIME] > rows[:-1, TIME], True)])
            self._rows = rows
        return self._rows


def as_rows(samples: ArrayLike) -> np.ndarray:
    """Return [readings, COLUMNS]. Columns that are left out at the end are unknown."""
    rows = np.asarray(samples, float)
    if rows.shape[-1] == COLUMNS:
        return rows
    padded = np.full((len(rows), COLUMNS), np.nan)
    if len(rows):
        padded[:, : rows.shape[1]] = rows
    return padded


def by_minute(rows: np.ndarray, at_s: float) -> Minutes:
    """Return the means of the sorted `rows` over the 60 s up to each of the PAST_MIN minutes to `at_s`."""
    rows = rows[rows[:, TIME].searchsorted(at_s - 60 * PAST_MIN, "right") :]
    if len(rows) == PAST_MIN and (rows[:, TIME] == at_s + _MINUTE_ENDS_S).all():  # as in most recordings
        return Minutes(*rows.T.copy())
    minute = np.maximum(NOW - ((at_s - rows[:, TIME]) // 60).astype(int), 0)
    is_first = minute[1:] != minute[:-1]
    if not is_first.all():
        firsts, known = np.append(0, is_first.nonzero()[0] + 1), ~np.isnan(rows)
        counts = np.add.reduceat(known, firsts, dtype=float)
        rows = np.add.reduceat(np.where(known, rows, 0), firsts) / np.where(counts > 0, counts, np.nan)
        minute = minute[firsts]
    table = np.full((COLUMNS, PAST_MIN), np.nan)
    table[:, minute] = rows.T
    return Minutes(*table)


def meter_interval_min(rows: np.ndarray) -> int:
    """Return the minutes between readings: as the latest states, or else the median of three gaps."""
    if len(rows) and math.isnan(rows[-1, VALUE]):  # a sensor that reports more often than the meter
        rows = rows[~np.isnan(rows[:, VALUE])]
    if len(rows) and not math.isnan(stated_s := rows[-1, INTERVAL]):
        return max(round(stated_s / 60), 1)
    times_s = rows[-4:, TIME].tolist()
    gaps_s = sorted(later - earlier for earlier, later in pairwise(times_s))
    return min(max(round(gaps_s[(len(gaps_s) - 1) // 2] / 60), 1), LONGEST_INTERVAL_MIN) if gaps_s else 1


def reading_age_s(rows: np.ndarray, at_s: float) -> float:
    """Return the time since the latest reading of the meter, or infinity."""
    latest = last_known(rows[:, VALUE])
    return at_s - float(rows[latest, TIME]) if latest >= 0 else math.inf


def last_known(values: np.ndarray) -> int:
    """Return the place of the last value that is not NaN, or -1."""
    if len(values) and not math.isnan(values[-1]):
        return len(values) - 1
    known = (~np.isnan(values)).nonzero()[0]
    return int(known[-1]) if known.size else -1
