"""Fitting the array's tilt, azimuth and yield to its output in cloudless minutes."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d
from scipy.optimize import least_squares

from sunahead.calibration.survey import spread
from sunahead.config.plant import PlantSettings
from sunahead.config.site import Site
from sunahead.files.power import PowerSeries
from sunahead.minutes import minute_means
from sunahead.progress import track
from sunahead.solar.plant import array_power_kw
from sunahead.solar.sun import DAY_S, clear_day

MAX_DAYS, MAX_SAMPLES = 40, 1500
MAX_ZENITH_DEG = 75
# As shares of the rating: a cloudless curve's roughness over a quarter of an hour, and the model's error.
MAX_ROUGHNESS, TYPICAL_ERROR = 0.008, 0.015
WINDOW_S = 900
# Cloudless readings must fall in this many different half hours of the morning, and of the afternoon.
MIN_HALF_HOURS = 3
# One day's curve says little about tilt: a steeper array with a lower yield gives much the same.
TILT_PRIOR_DEG, SAMPLES_A_DAY = 15, 8
RATIO_RANGE = (0.4, 1.5)


@dataclass(frozen=True, eq=False)
class PlantFit:
    plant: PlantSettings
    times_s: np.ndarray  # of the cloudless readings used
    error_kw: float  # their median distance from the fit


def fit_plant(power: PowerSeries, site: Site) -> PlantFit | None:
    """Return the site's plant fitted to the readings, or None if too few of them are cloudless.

    Trackers and plants with several arrays keep their geometry; only their yield is fitted.
    """
    assert site.plant is not None
    samples = _smooth_samples(power, site, site.plant.total_dc_kw)
    # At the top of the range the inverters may be clipping.
    top_kw = min(samples.kw.quantile(0.99), site.plant.ac_limit_kw or np.inf)
    free = samples[samples.kw < 0.985 * top_kw]
    free = free.iloc[spread(range(len(free)), MAX_SAMPLES)]
    if not _spans_the_day(free.index, site):
        return None
    plant = _fitted(site.plant, free, site.site.latitude)
    errors = np.abs(_output_kw(plant, free) - free.kw)
    clear = errors < 3 * TYPICAL_ERROR * plant.total_dc_kw
    # Smooth overcast can be fitted too, but then the true cloudless readings lie far above the fit.
    above = free.kw > _output_kw(plant, free) + 0.15 * plant.total_dc_kw
    believable = all(RATIO_RANGE[0] < array.performance_ratio < RATIO_RANGE[1] for array in plant.arrays)
    if not believable or above.mean() > 0.1 or not _spans_the_day(free.index[clear], site):
        return None
    at_top = samples[samples.kw >= 0.985 * top_kw]
    if plant.ac_limit_kw is None and len(at_top) and (_output_kw(plant, at_top) > 1.06 * top_kw).mean() > 0.3:
        plant = plant.model_copy(update={"ac_limit_kw": float(f"{at_top.kw.max():.4g}")})
    return PlantFit(plant, free.index[clear].to_numpy(), float(errors[clear].median()))


def _smooth_samples(power: PowerSeries, site: Site, rating_kw: float) -> pd.DataFrame:
    """Return rows of `clear_day` with the power `kw`, by time, for the minutes in which it ran smoothly."""
    days = np.unique(power.times_s // DAY_S).astype(int)
    tables = []
    for day in track(spread(days[days > days[-1] - 366], MAX_DAYS), "Looking for cloudless hours"):
        minutes_s = day * DAY_S + 60 * np.arange(1440)
        table = clear_day(site.site, int(day))[:-1].set_axis(minutes_s)
        table = table.assign(kw=minute_means(power.times_s, power.values, minutes_s))
        table = table[minute_means(power.times_s, power.curtailed, minutes_s) == 0]
        if len(table) > 2:
            tables.append(
                table[_roughness(table.index.to_numpy(), table.kw.to_numpy()) < MAX_ROUGHNESS * rating_kw]
            )
    if not tables:
        return pd.DataFrame({"kw": np.empty(0)})
    samples = pd.concat(tables)
    return samples[(samples.zenith_deg < MAX_ZENITH_DEG) & (samples.kw > 0.05 * rating_kw)]


def _roughness(times_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return how far the values near each one stray from the line between their own neighbours."""
    step_s = np.median(np.diff(times_s))
    reach_s = max(step_s, WINDOW_S / 3)
    between = (
        np.interp(times_s - reach_s, times_s, values) + np.interp(times_s + reach_s, times_s, values)
    ) / 2
    return maximum_filter1d(np.abs(values - between), max(3, round(WINDOW_S / step_s)))


def _spans_the_day(times_s: pd.Index, site: Site) -> bool:
    half_hours = np.unique((times_s + site.site.longitude / 360 * DAY_S) % DAY_S // 1800)
    return min((half_hours < 24).sum(), (half_hours >= 24).sum()) >= MIN_HALF_HOURS


def _output_kw(plant: PlantSettings, samples: pd.DataFrame) -> np.ndarray:
    return np.sum([array_power_kw(array, samples) for array in plant.arrays], axis=0)


def _fitted(given: PlantSettings, samples: pd.DataFrame, latitude: float) -> PlantSettings:
    """The unknowns are a factor on the yield and, for one fixed array, its lean to the east and the north."""
    turns = given.tracker is None and not given.more_arrays
    measured, scale_kw = samples.kw.to_numpy(), TYPICAL_ERROR * given.total_dc_kw
    tilt_deg = given.tilt_deg if "tilt_deg" in given.model_fields_set else min(abs(latitude), 25)
    # Neighbouring minutes share their errors, so they count as a few samples a day against the prior.
    weight = np.sqrt(len(samples) / SAMPLES_A_DAY / np.unique(samples.index // DAY_S).size) / TILT_PRIOR_DEG

    def misses(values: np.ndarray) -> np.ndarray:
        errors = (measured - _output_kw(_changed(given, values), samples)) / scale_kw
        # Cauchy's loss, with readings below the curve, which cloud or shade explains, counting half.
        robust = np.sign(errors) * np.sqrt(np.log1p(errors**2) * np.where(errors < 0, 0.5, 1))
        return np.append(robust, weight * (np.hypot(*values[1:]) - tilt_deg) if turns else 0)

    starts = []
    for lean in product((-40, -20, 1, 20, 40), repeat=2) if turns else [()]:
        ratios = measured / np.maximum(_output_kw(_changed(given, np.array([1, *lean])), samples), 1e-9)
        starts.append(np.array([np.quantile(ratios, 0.7), *lean]))
    start = min(starts, key=lambda values: np.square(misses(values)).sum())
    return _changed(given, least_squares(misses, start, x_scale="jac", ftol=1e-5, max_nfev=50).x)


def _changed(plant: PlantSettings, values: np.ndarray) -> PlantSettings:
    factor, *lean = map(float, values)
    more = tuple(
        a.model_copy(update={"performance_ratio": a.performance_ratio * factor}) for a in plant.more_arrays
    )
    changes = {"performance_ratio": plant.performance_ratio * factor, "more_arrays": more}
    if lean:
        changes |= {"tilt_deg": min(np.hypot(*lean), 90), "azimuth_deg": np.degrees(np.arctan2(*lean)) % 360}
    return plant.model_copy(update=changes)
