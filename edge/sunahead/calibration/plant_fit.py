"""Fitting the array's tilt, azimuth and yield to its output in cloudless minutes."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d
from scipy.optimize import least_squares

from sunahead.calibration.survey import spread
from sunahead.config.plant import PlantSettings
from sunahead.config.site import Location, Site
from sunahead.files.power import PowerSeries
from sunahead.minutes import minute_means
from sunahead.progress import track
from sunahead.solar.plant import array_power_kw
from sunahead.solar.sun import DAY_S, clear_day

MAX_DAYS, MAX_SAMPLES = 40, 1500
SKY_COLUMNS = ["zenith_deg", "azimuth_deg", "dni", "ghi", "dhi", "dni_extra"]
MAX_ZENITH_DEG, USUAL_TILT_DEG = 75, 25.0
# As shares of the rating: a cloudless curve's roughness over a quarter of an hour, and the model's error.
MAX_ROUGHNESS, TYPICAL_ERROR = 0.008, 0.025
WINDOW_S = 900
# Cloudless readings must fall in this many different half hours of the morning, and of the afternoon.
MIN_HALF_HOURS = 3
# One day's curve says little about tilt: a steeper array with a lower yield gives much the same.
# So the fit leans on the site file, to within these: the yield's factor, the lean east and north in degrees.
PRIOR_SPREAD, SAMPLES_A_DAY = np.array([0.2, 40, 15]), 8
# A roof runs hotter than a rack, which flattens the day's curve, and dust and weather change each month's
# level. Unless both are allowed for, they pass for a flat array in summer and a steep one in winter.
HEAT_SPREAD, MONTH_SPREAD, YEAR_S = 0.2, 0.07, 365.25 * DAY_S
# Haze, heat and soiling move a fit from season to season by these: tilt and azimuth in degrees, and yield.
MODEL_ERRORS = (5.0, 4.0, 0.03)
RATIO_RANGE, MIN_PEAK = (0.4, 1.49), 0.3


@dataclass(frozen=True, eq=False)
class PlantFit:
    plant: PlantSettings
    times_s: np.ndarray  # of the cloudless readings used
    error_kw: float  # their median distance from the fit
    # Standard uncertainties of tilt and azimuth in degrees, zero where not fitted, and of the yield's factor.
    errors: tuple[float, float, float] = (0, 0, 0)


def fit_plant(power: PowerSeries, site: Site) -> PlantFit | None:
    """Return the site's plant fitted to the readings, or None if too few of them are cloudless."""
    assert site.plant is not None
    samples = _smooth_samples(power, site)
    limit_kw = site.plant.ac_limit_kw or plateau_kw(samples.kw.to_numpy(), power.values)
    plant = site.plant.model_copy(update={"ac_limit_kw": limit_kw})
    return fit_samples(samples, site.site, plant, fits_geometry(plant))


def fit_samples(
    samples: pd.DataFrame, location: Location, given: PlantSettings, turns: bool
) -> PlantFit | None:
    """Fit the yield and, if it `turns`, the orientation to rows like those of `smooth_minutes`."""
    free = samples[samples.kw < 0.98 * (given.ac_limit_kw or np.inf)]
    free = free.iloc[spread(range(len(free)), MAX_SAMPLES)]
    if not _spans_the_day(free.index, location):
        return None
    plant, errors = _fitted(given, free, location.latitude, turns)
    excess = (free.kw - output_kw(plant, free)) / plant.total_dc_kw
    clear = excess.abs() < 2 * TYPICAL_ERROR
    # Smooth overcast can be fitted too, but it stays low, or the cloudless readings lie far above the fit.
    overcast = free.kw[clear].max() < MIN_PEAK * plant.total_dc_kw or (excess > 0.15).mean() > 0.1
    believable = all(RATIO_RANGE[0] < array.performance_ratio < RATIO_RANGE[1] for array in plant.arrays)
    if overcast or not believable or not _spans_the_day(free.index[clear], location):
        return None
    error_kw = float(excess[clear].abs().median() * plant.total_dc_kw)
    return PlantFit(plant, free.index[clear].to_numpy(), error_kw, errors)


def usual_orientation(latitude: float) -> tuple[float, float]:
    """Return the tilt and azimuth of most fixed arrays at this latitude."""
    return min(abs(latitude), USUAL_TILT_DEG), 180.0 * (latitude >= 0)


def fits_geometry(plant: PlantSettings) -> bool:
    """Return whether tilt and azimuth are fitted. For trackers and several arrays only the yield is."""
    return plant.tracker is None and not plant.more_arrays


def _smooth_samples(power: PowerSeries, site: Site) -> pd.DataFrame:
    assert site.plant is not None
    days, tables = np.unique(power.times_s // DAY_S).astype(int), []
    for day in track(spread(days[days > days[-1] - 366], MAX_DAYS), "Looking for cloudless hours"):
        minutes_s = day * DAY_S + 60 * np.arange(1440)
        is_free = minute_means(power.times_s, power.curtailed, minutes_s) == 0
        kw = minute_means(power.times_s, power.values, minutes_s[is_free])
        tables.append(smooth_minutes(minutes_s[is_free], kw, site.site, site.plant.total_dc_kw))
    return pd.concat(tables)


def smooth_minutes(times_s: np.ndarray, kw: np.ndarray, location: Location, rating_kw: float) -> pd.DataFrame:
    """Return SKY_COLUMNS of `clear_day` and the power `kw`, by time, where that ran smoothly."""
    is_smooth = (kw > 0.05 * rating_kw) & (roughness(times_s, kw) < MAX_ROUGHNESS * rating_kw)
    days, rows = np.divmod(times_s[is_smooth].astype(int) // 60, 1440)
    skies = [
        clear_day(location, int(day))[SKY_COLUMNS].to_numpy()[rows[days == day]] for day in np.unique(days)
    ]
    table = pd.DataFrame(
        np.concatenate([np.empty((0, len(SKY_COLUMNS))), *skies]), times_s[is_smooth], SKY_COLUMNS
    )
    return table.assign(kw=kw[is_smooth])[table.zenith_deg < MAX_ZENITH_DEG]


def roughness(times_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return how far the values near each one stray from the line between their own neighbours."""
    if len(times_s) < 3:
        return np.full(len(times_s), np.inf)
    step_s = np.median(np.diff(times_s))
    reach_s = max(step_s, WINDOW_S / 3)
    between = (
        np.interp(times_s - reach_s, times_s, values) + np.interp(times_s + reach_s, times_s, values)
    ) / 2
    return maximum_filter1d(np.abs(values - between), max(3, round(WINDOW_S / step_s)))


def plateau_kw(smooth_kw: np.ndarray, all_kw: np.ndarray) -> float | None:
    """Return the level at which the inverters clip, if the readings pile up there and never pass it.

    The rounded top of a cloudless day spends as long within 0.5 % of its peak as in the next 1.5 %.
    """
    top_kw = smooth_kw.max(initial=0)
    at_top, just_below = np.histogram(-smooth_kw, -top_kw * np.array([1, 0.995, 0.98]))[0]
    clips = at_top > 4 * (just_below + 2) and np.quantile(all_kw, 0.999) < 1.02 * top_kw
    return float(f"{top_kw:.4g}") if clips else None


def _spans_the_day(times_s: pd.Index, location: Location) -> bool:
    half_hours = np.unique((times_s + location.longitude / 360 * DAY_S) % DAY_S // 1800)
    return min((half_hours < 24).sum(), (half_hours >= 24).sum()) >= MIN_HALF_HOURS


def output_kw(plant: PlantSettings, samples: pd.DataFrame) -> np.ndarray:
    return np.sum([array_power_kw(array, samples) for array in plant.arrays], axis=0)


def _fitted(
    given: PlantSettings, samples: pd.DataFrame, latitude: float, turns: bool
) -> tuple[PlantSettings, tuple[float, float, float]]:
    """The unknowns are a factor on the yield and, for one fixed array, its lean to the east and the north.

    With the lean go unknowns that are not kept: a further loss to heat, and a level for each month.
    """
    measured, scale_kw = samples.kw.to_numpy(), TYPICAL_ERROR * given.total_dc_kw
    months = np.unique(samples.index // (YEAR_S / 12) % 12, return_inverse=True)[1]
    spreads = np.array([*PRIOR_SPREAD, HEAT_SPREAD, *[MONTH_SPREAD] * (months.max() + 1)])
    spreads = spreads if turns else spreads[:1]
    expected = np.append(_expected(given, latitude), np.zeros(spreads.size))[: spreads.size]
    # Neighbouring minutes share their errors, so they count as a few samples a day against the prior.
    weight = np.sqrt(len(samples) / SAMPLES_A_DAY / np.unique(samples.index // DAY_S).size)

    @cache
    def leaning_kw(*lean: float) -> np.ndarray:
        return output_kw(_changed(given, np.array([1, *lean])), samples)

    def misses(values: np.ndarray) -> np.ndarray:
        kw = values[0] * leaning_kw(*values[1:3])
        if turns:
            kw *= 1 + values[3] * (measured.mean() - kw) / given.total_dc_kw + values[4:][months]
        errors = (measured - kw) / scale_kw
        # Cauchy's loss, with readings below the curve, which cloud or shade explains, counting half.
        robust = np.sign(errors) * np.sqrt(np.log1p(errors**2) * np.where(errors < 0, 0.5, 1))
        # Squashed too, since a site file may be plain wrong, as with an azimuth counted from south.
        oddness = (values - expected) / spreads
        return np.append(robust, weight * np.sign(oddness) * np.sqrt(4 * np.log1p(oddness**2 / 4)))

    starts = [
        np.array([np.quantile(measured / np.maximum(leaning_kw(*lean), 1e-9), 0.7), *lean, *expected[3:]])
        for lean in (product((-40, -20, 1, 20, 40), repeat=2) if turns else [()])
    ]
    start = min(starts, key=lambda values: np.square(misses(values)).sum())
    result = least_squares(misses, start, x_scale=spreads, ftol=1e-5, max_nfev=50)
    plant, covariance = _changed(given, result.x[:3]), np.linalg.pinv(result.jac.T @ result.jac) * weight**2
    factor_error = math.hypot(math.sqrt(covariance[0, 0]), MODEL_ERRORS[2])
    if not turns:
        return plant, (0, 0, factor_error)
    azimuth = math.radians(plant.azimuth_deg)
    axes = np.array([[math.sin(azimuth), math.cos(azimuth)], [math.cos(azimuth), -math.sin(azimuth)]])
    along_deg, across_deg = np.sqrt(np.diag(axes @ covariance[1:3, 1:3] @ axes.T)).tolist()
    turn_deg = math.degrees(math.atan2(across_deg, plant.tilt_deg))
    return plant, (
        math.hypot(along_deg, MODEL_ERRORS[0]),
        math.hypot(turn_deg, MODEL_ERRORS[1]),
        factor_error,
    )


def _expected(plant: PlantSettings, latitude: float) -> np.ndarray:
    """Return the unknowns as the site file gives them; where it is silent, an array facing the equator."""
    stated, usual = plant.model_fields_set, usual_orientation(latitude)
    tilt_deg = plant.tilt_deg if "tilt_deg" in stated else usual[0]
    azimuth = np.radians(plant.azimuth_deg if "azimuth_deg" in stated else usual[1])
    return np.array([1, tilt_deg * np.sin(azimuth), tilt_deg * np.cos(azimuth)])


def _changed(plant: PlantSettings, values: np.ndarray) -> PlantSettings:
    factor, *lean = map(float, values)
    more = tuple(
        a.model_copy(update={"performance_ratio": a.performance_ratio * factor}) for a in plant.more_arrays
    )
    changes = {"performance_ratio": plant.performance_ratio * factor, "more_arrays": more}
    if lean:
        changes |= {
            "tilt_deg": min(math.hypot(*lean), 90),
            "azimuth_deg": math.degrees(math.atan2(*lean)) % 360,
        }
    return plant.model_copy(update=changes)
