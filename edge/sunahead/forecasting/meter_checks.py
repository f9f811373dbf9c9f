"""What the readings say about the sky, and what about the plant."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sunahead.forecasting.availability import (
    AWAKE,
    LOW_LIGHT,
    NO_OUTPUT,
    find_shortfall,
    outage_minutes,
    reported_shares,
)
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.plateaus import steady_minutes
from sunahead.forecasting.readings import Minutes, as_rows, by_minute, last_known, meter_interval_min
from sunahead.sampling.history import NOW, PAST_MIN
from sunahead.solar.plant import Plant

SMALLEST_SHARE = 0.02  # with less of the plant available, its output says nothing of the sky
FULL_SHARE = 0.995  # and from here on, nothing worth a flag is missing
UNKNOWN = np.full(PAST_MIN, np.nan)
UNKNOWN.flags.writeable = False


@dataclass(frozen=True, eq=False)
class MeterView:
    """Arrays are [PAST_MIN], NaN where unknown. All but `measured` are scaled to a fully available plant."""

    measured: np.ndarray  # mean of each minute, trusted or not
    power: np.ndarray  # the minutes in which the plant ran free, which alone are learned from
    available: np.ndarray  # what the sky allowed, by the meter or else by a sensor
    at_least: np.ndarray  # readings at a set point, which the sky allowed or more
    availability: float
    flags: frozenset[Flag]
    is_fresh: bool  # `available` is known for a recent minute
    fresh_min: int  # the age up to which a minute is recent
    averaged_min: int  # the span that the latest reading is the mean of; 0 for a sample
    # The latest reading, if there is doubt whether the plant can give more: it is stuck, held or at nothing.
    doubtful: float | None


def inspect_meter(
    samples: ArrayLike, at_s: float, clear_sky: np.ndarray, plant: Plant, stale_min: int
) -> MeterView:
    """Judge sorted rows of readings up to `at_s`, at a site without sensors beside the meter."""
    rows = as_rows(samples)
    return judge_minutes(by_minute(rows, at_s), clear_sky, plant, fresh_minutes(rows, stale_min))


def fresh_minutes(rows: np.ndarray, stale_min: int) -> int:
    """Return the age up to which a reading is fresh. A slow meter is not late until its next one is due."""
    interval_min = meter_interval_min(rows)
    return stale_min + (interval_min if interval_min > 1 else 0)


def judge_minutes(
    minutes: Minutes,
    clear_sky: np.ndarray,
    plant: Plant,
    fresh_min: int,
    sensed: np.ndarray = UNKNOWN,
    sensor_is_proven: bool = False,
) -> MeterView:
    """Judge the last PAST_MIN minutes, given their clear-sky power and what a sensor made of them."""
    output, curtailed = _at_interval_end(minutes, plant), minutes.curtailed > 0
    shares = np.ones(PAST_MIN)
    if last_known(minutes.availability) >= 0:
        shares = reported_shares(minutes.availability, minutes.value, clear_sky, plant)
    whole = output / np.where(shares < SMALLEST_SHARE, np.nan, shares)
    free = np.where(curtailed, np.nan, whole)
    stuck, held = steady_minutes(free, clear_sky, plant)
    # Under a set point of zero, a plant that could run looks like one that cannot.
    telling = np.where(curtailed & (output <= AWAKE * plant.rating), np.nan, whole)
    down = outage_minutes(telling, clear_sky, sensed, plant)
    free[stuck | down] = np.nan

    latest = last_known(output)
    is_recent = latest >= max(NOW - fresh_min, 0)
    availability = 0.0 if shares[NOW] < SMALLEST_SHARE or (latest >= 0 and down[latest]) else shares[NOW]
    power = np.where(held, np.nan, free)
    # Until a plateau ends it may as well be lost inverters as a set point, so the forecast follows it.
    available = free if latest >= 0 and held[latest] else power.copy()
    if availability > 0 and (
        shortfall := find_shortfall(free, clear_sky, sensed if sensor_is_proven else UNKNOWN, plant)
    ):
        availability *= shortfall.share
        available[shortfall.since :] = free[shortfall.since :] / shortfall.share
        power[shortfall.since :] = np.nan
    at_least = np.where(curtailed, whole, np.nan)
    if sensed is not UNKNOWN:
        available = np.where(np.isnan(available) & ~np.isnan(sensed), np.fmax(sensed, at_least), available)
        at_least[~np.isnan(available)] = np.nan

    causes = {
        Flag.METER_STALE: not is_recent,
        Flag.CURTAILED: is_recent and (curtailed[latest] or held[latest]),
        Flag.METER_STUCK: is_recent and stuck[latest],
        Flag.OUTAGE: availability == 0,
        Flag.REDUCED_AVAILABILITY: 0 < availability < FULL_SHARE,
    }
    is_idle = output[latest] <= NO_OUTPUT * plant.rating and not curtailed[latest]
    was_down = curtailed[latest] and down[last_known(telling)]
    in_doubt = latest >= 0 and (stuck[latest] or held[latest] or is_idle or was_down)
    if is_idle and not is_recent and clear_sky[latest] < LOW_LIGHT * plant.rating:
        in_doubt = False  # the last word of a meter that sleeps with its inverter
    return MeterView(
        measured=minutes.value,
        power=power,
        available=available,
        at_least=at_least,
        availability=float(availability),
        flags=frozenset(flag for flag, holds in causes.items() if holds),
        is_fresh=last_known(available) >= max(NOW - fresh_min, 0),
        fresh_min=fresh_min,
        averaged_min=0 if np.isnan(span_s := minutes.averaged_s[latest]) else round(span_s / 60),
        doubtful=max(float(output[latest]), 0) if in_doubt else None,
    )


def _at_interval_end(minutes: Minutes, plant: Plant) -> np.ndarray:
    """Return the readings, with each mean over an interval moved along the clear-sky curve to its end."""
    rows = (minutes.averaged_s > 0).nonzero()[0]
    if not rows.size:
        return minutes.value
    ends_s, parts = minutes.time_s[rows], np.append(0, np.linspace(0.05, 0.95, 10))
    clear_sky = plant.clear_sky(ends_s[:, None] - minutes.averaged_s[rows, None] * parts)
    output, floor = minutes.value.copy(), NO_OUTPUT * plant.rating
    output[rows] *= (clear_sky[:, 0] + floor) / (clear_sky[:, 1:].mean(axis=1) + floor)
    return output
