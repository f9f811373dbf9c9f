"""Readings that are steadier than sunlight ever is: a meter that is stuck, or a set point nobody reported."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sunahead.forecasting.availability import AWAKE, BRIGHTEST_INDEX, LOW_LIGHT, NO_OUTPUT
from sunahead.sampling.history import PAST_MIN
from sunahead.solar.plant import NEAR_LIMIT, Plant

STEADY_MIN = 10  # sunlight does not hold a value for this long
STEADY_READINGS = 4  # so that a slow meter's two equal readings prove nothing
UNSEEN_RESOLUTION = 0.002  # of the rating; assumed until the meter has moved enough to show its own
SAME_VALUE = 1e-9  # of the rating
LOWEST_SETPOINT = 0.02  # of the rating
SETPOINT_RIPPLE = 0.003  # of the value
SETPOINT_INDEX = 0.8  # a plateau above this clear-sky index is more likely clipping, or noon


def steady_minutes(power: np.ndarray, clear_sky: np.ndarray, plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    """Return the minutes in which the meter repeats one value, and those in which a set point holds it.

    A plant that gives nothing is steady too, but that is an outage and the meter is right.
    """
    known = (~np.isnan(power)).nonzero()[0]
    stuck, held = np.zeros(PAST_MIN, bool), np.zeros(PAST_MIN, bool)
    if len(known) < STEADY_READINGS:
        return stuck, held
    gap_min = 1 if len(known) > 0.8 * PAST_MIN else float(np.median(known[1:] - known[:-1]))
    width = min(max(STEADY_READINGS, round(STEADY_MIN / gap_min) + 1), len(known))
    if not _may_be_steady(power[known], clear_sky[known], width, plant):
        return stuck, held
    rows = sliding_window_view(known, width)
    rows = rows[rows[:, -1] - rows[:, 0] >= STEADY_MIN]
    level, ripple, clear = power[rows].mean(axis=1), np.ptp(power[rows], axis=1), clear_sky[rows]
    step, dimmest = _resolution(power[known], plant), clear.min(axis=1)
    is_dim, is_low_sun = level < SETPOINT_INDEX * dimmest, dimmest < LOW_LIGHT * plant.rating
    innocent = (
        (level > NEAR_LIMIT * plant.limit)
        | (level <= NO_OUTPUT * plant.rating)
        | (is_low_sun & (level < AWAKE * plant.rating))
        # A meter that counts in coarse steps repeats a value under a dull sky, and around a clear noon.
        | (level < 50 * step)
        | (~is_dim & (np.ptp(clear, axis=1) < 5 * step))
    )
    innocent &= ~_outshines_sky(level, clear.max(axis=1), plant)
    stuck[rows[~innocent & (ripple < SAME_VALUE * plant.rating)]] = True
    is_held = is_dim & (level > LOWEST_SETPOINT * plant.rating) & (ripple < SETPOINT_RIPPLE * level)
    held[rows[~innocent & ~is_low_sun & is_held]] = True
    return stuck, held & ~stuck


def _outshines_sky(power: np.ndarray, clear_sky: np.ndarray, plant: Plant) -> np.ndarray:
    """A meter that froze while the plant clipped is found out only when the sun could no longer do that."""
    return power > BRIGHTEST_INDEX * clear_sky + AWAKE * plant.rating


def _may_be_steady(values: np.ndarray, clear_sky: np.ndarray, width: int, plant: Plant) -> bool:
    """Return whether enough steps are small, which spares nearly every forecast the full search."""
    steps, values = np.abs(values[1:] - values[:-1]), values[1:]
    is_dim = values < 1.01 * SETPOINT_INDEX * clear_sky[1:]
    small = steps < np.where(is_dim, 1.01 * SETPOINT_RIPPLE * values, SAME_VALUE * plant.rating)
    may_clip = (values > NEAR_LIMIT * plant.limit) & ~_outshines_sky(values, clear_sky[1:], plant)
    small &= (values > NO_OUTPUT * plant.rating) & ~may_clip
    return bool(np.count_nonzero(small) >= width - 1)


def _resolution(values: np.ndarray, plant: Plant) -> float:
    """Return the step in which the meter counts, or zero if it shows none."""
    steps = np.abs(np.diff(values))
    steps = steps[steps > SAME_VALUE * plant.rating]
    if np.count_nonzero(steps < 1.001 * steps.min(initial=np.inf)) >= 3:
        return float(steps.min())
    never_moves = not steps.size and len(values) > 0.8 * PAST_MIN  # no step is coarse enough to explain that
    return 0.0 if never_moves or len(steps) >= STEADY_MIN else UNSEEN_RESOLUTION * plant.rating
