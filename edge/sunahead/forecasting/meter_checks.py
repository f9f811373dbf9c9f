"""Which of the meter's readings say something about the sky."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sunahead.forecasting.flags import Flag
from sunahead.minutes import minute_means
from sunahead.sampling.history import MINUTES, PAST_MIN
from sunahead.solar.plant import Plant

Sample = tuple[float, float, bool]  # time_s, value, curtailed

# Past these multiples of the rating a reading is a wrong unit or a wrong register, not power.
PLAUSIBLE_RANGE = (-0.5, 2.5)
STEADY_MIN = 10  # sunlight does not hold a value for this long
STEADY_READINGS = 4  # so that a slow meter's two equal readings prove nothing
LOW_LIGHT = 0.15  # clear-sky power over the rating; below it, inverters may sleep under thick cloud
UNSEEN_RESOLUTION = 0.002  # of the rating; assumed until the meter has moved enough to show its own
NEAR_LIMIT = 0.97  # of the AC limit; above it the inverters hold power steady by design
LOWEST_SETPOINT = 0.02  # of the rating
SETPOINT_RIPPLE = 0.003  # of the value
SETPOINT_INDEX = 0.8  # a plateau above this clear-sky index is more likely clipping, or noon


@dataclass(frozen=True, eq=False)
class MeterView:
    measured: np.ndarray  # [PAST_MIN] mean of each minute; NaN if unknown
    power: np.ndarray  # the same, but NaN too where curtailed or stuck
    flags: frozenset[Flag]
    is_fresh: bool


def is_plausible(value: float, plant: Plant) -> bool:
    """False for NaN too."""
    return PLAUSIBLE_RANGE[0] <= value / plant.rating <= PLAUSIBLE_RANGE[1]


def inspect_meter(
    samples: Sequence[Sample], at_s: float, clear_sky: np.ndarray, plant: Plant, stale_min: int
) -> MeterView:
    """Judge the samples of the PAST_MIN minutes up to `at_s`, given those minutes' clear-sky power."""
    times_s, values, reported = np.array(samples, float).reshape(-1, 3).T
    ends_s = at_s + 60.0 * MINUTES[:PAST_MIN]
    power, curtailed = minute_means(times_s, values, ends_s), minute_means(times_s, reported, ends_s) > 0
    fresh_rows = np.flatnonzero(~np.isnan(power) & (MINUTES[:PAST_MIN] >= -stale_min))
    stuck, held = _steady_minutes(np.where(curtailed, np.nan, power), clear_sky, plant)
    curtailed |= held & ~stuck

    flags = set()
    if not fresh_rows.size:
        flags.add(Flag.METER_STALE)
    elif curtailed[fresh_rows[-1]]:
        flags.add(Flag.CURTAILED)
    elif stuck[fresh_rows[-1]]:
        flags.add(Flag.METER_STUCK)
    trusted = np.where(curtailed | stuck, np.nan, power)
    return MeterView(power, trusted, frozenset(flags), is_fresh=not np.isnan(trusted[fresh_rows]).all())


def _steady_minutes(power: np.ndarray, clear_sky: np.ndarray, plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    """Return the minutes in which the meter repeats one value, and those in which a set point holds it."""
    known = np.flatnonzero(~np.isnan(power))
    stuck, held = np.zeros(PAST_MIN, bool), np.zeros(PAST_MIN, bool)
    if len(known) < STEADY_READINGS:
        return stuck, held
    width = min(max(STEADY_READINGS, round(STEADY_MIN / np.median(np.diff(known))) + 1), len(known))
    rows = sliding_window_view(known, width)
    rows = rows[rows[:, -1] - rows[:, 0] >= STEADY_MIN]
    level, ripple, clear = power[rows].mean(axis=1), np.ptp(power[rows], axis=1), clear_sky[rows]
    step, dimmest = _resolution(power[known], plant), clear.min(axis=1)
    is_dim = level < SETPOINT_INDEX * dimmest
    innocent = (
        (level > NEAR_LIMIT * plant.limit)
        | (dimmest < LOW_LIGHT * plant.rating)
        # A meter that counts in coarse steps repeats a value under a dull sky, and around a clear noon.
        | ((level > 0) & (level < 50 * step))
        | (~is_dim & (np.ptp(clear, axis=1) < 5 * step))
    )
    stuck[rows[~innocent & (ripple < 1e-9 * plant.rating)]] = True
    is_held = is_dim & (level > LOWEST_SETPOINT * plant.rating) & (ripple < SETPOINT_RIPPLE * level)
    held[rows[~innocent & is_held]] = True
    return stuck, held


def _resolution(values: np.ndarray, plant: Plant) -> float:
    """Return the step in which the meter counts, or zero if it shows none."""
    steps = np.abs(np.diff(values))
    steps = steps[steps > 1e-9 * plant.rating]
    if np.count_nonzero(steps < 1.001 * steps.min(initial=np.inf)) >= 3:
        return float(steps.min())
    never_moves = not steps.size and len(values) > 0.8 * PAST_MIN  # no step is coarse enough to explain that
    return 0.0 if never_moves or len(steps) >= STEADY_MIN else UNSEEN_RESOLUTION * plant.rating
