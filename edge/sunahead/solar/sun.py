"""The sun's direction and the clear-sky irradiance, from pvlib, computed once a day."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd
import pvlib
from numpy.typing import ArrayLike

from sunahead.config.site import Location

DAY_S = 86400
CLEAN_TURBIDITY = 2.5
_MINUTES_S = np.arange(0, DAY_S + 1, 60)


def direction_of(zenith_deg: ArrayLike, azimuth_deg: ArrayLike) -> np.ndarray:
    """Return unit vectors [..., 3] as east, north, up. Azimuth runs clockwise from north."""
    zenith, azimuth = np.broadcast_arrays(np.radians(zenith_deg), np.radians(azimuth_deg))
    return np.stack([np.sin(zenith) * np.sin(azimuth), np.sin(zenith) * np.cos(azimuth), np.cos(zenith)], -1)


def zenith_deg_of(direction: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(np.clip(direction[..., 2], -1, 1)))


@lru_cache(maxsize=8)
def clear_day(location: Location, day: int, textbook: bool = False) -> pd.DataFrame:
    """Return zenith_deg, azimuth_deg and Ineichen's ghi, dni and dhi (W/m2) for each minute of a UTC day.

    `day` counts from 1970. The table includes both midnights. `textbook` takes pvlib's monthly turbidity
    as it is. That is a mean over hazy days too, and cloudless ones lie about halfway to clean air.
    """
    times = pd.to_datetime(day * DAY_S + _MINUTES_S, unit="s", utc=True)
    sun = pvlib.solarposition.get_solarposition(
        times, location.latitude, location.longitude, location.altitude_m
    )
    zenith_deg = sun.apparent_zenith.to_numpy()
    turbidity = pvlib.clearsky.lookup_linke_turbidity(times, location.latitude, location.longitude).to_numpy()
    if not textbook:
        turbidity = np.minimum(turbidity, (turbidity + CLEAN_TURBIDITY) / 2)
    pressure_pa = pvlib.atmosphere.alt2pres(location.altitude_m)
    airmass = pvlib.atmosphere.get_absolute_airmass(
        pvlib.atmosphere.get_relative_airmass(zenith_deg), pressure_pa
    )
    dni_extra = pvlib.irradiance.get_extra_radiation(times).to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):  # at night
        sky = pvlib.clearsky.ineichen(zenith_deg, airmass, turbidity, location.altitude_m, dni_extra)
    angles = {"zenith_deg": zenith_deg, "azimuth_deg": sun.azimuth.to_numpy()}
    return pd.DataFrame({**sky, **angles, "dni_extra": dni_extra}, times)


def interpolate_days(table_of_day: Callable[[int], np.ndarray], times_s: ArrayLike) -> np.ndarray:
    """Interpolate per-day tables, with the rows of `clear_day`, at times of any shape."""
    times_s = np.asarray(times_s, float)
    days, second = np.divmod(times_s.ravel(), DAY_S)
    if days.size and (days == days[0]).all():
        result = _interpolate_rows(table_of_day(int(days[0])), second / 60)
    else:
        result = np.empty((days.size, *table_of_day(int(days[0]) if days.size else 0).shape[1:]))
        for day in np.unique(days):
            here = days == day
            result[here] = _interpolate_rows(table_of_day(int(day)), second[here] / 60)
    return result.reshape(times_s.shape + result.shape[1:])


def _interpolate_rows(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    rows = places.astype(int)
    share, before = places - rows, table.take(rows, axis=0)
    if not share.any():  # whole minutes, as nearly always
        return before
    return (before.T * (1 - share) + table.take(rows + 1, axis=0).T * share).T


def each_minute(table_of_day: Callable[[int], np.ndarray], times_s: np.ndarray) -> np.ndarray:
    """Return what `interpolate_days` does, for times a minute apart. Whole minutes need only a slice."""
    day, second = divmod(float(times_s[0]), DAY_S)
    if second % 60 or times_s[-1] - times_s[0] != 60 * (len(times_s) - 1) or len(times_s) > DAY_S // 60:
        return interpolate_days(table_of_day, times_s)
    today = table_of_day(int(day))[int(second // 60) : -1][: len(times_s)]
    if len(today) == len(times_s):
        return today.copy()
    return np.concatenate([today, table_of_day(int(day) + 1)[: len(times_s) - len(today)]])


def sun_each_minute(location: Location, times_s: np.ndarray) -> np.ndarray:
    """Return `sun_direction` for times that are a minute apart, faster."""
    return each_minute(lambda day: _directions(location, day), times_s)


def sun_direction(location: Location, times_s: ArrayLike) -> np.ndarray:
    """Return the apparent sun as unit vectors [..., 3]: east, north, up."""
    return interpolate_days(lambda day: _directions(location, day), times_s)


@lru_cache(maxsize=8)
def _directions(location: Location, day: int) -> np.ndarray:
    table = clear_day(location, day)
    return direction_of(table.zenith_deg.to_numpy(), table.azimuth_deg.to_numpy())
