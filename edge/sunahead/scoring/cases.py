"""Pairing forecasts with what the meter then measured."""

import numpy as np
import pandas as pd

from sunahead import metrics
from sunahead.config.site import Site
from sunahead.files.power import PowerSeries
from sunahead.minutes import minute_means
from sunahead.scoring.forecast_file import Forecasts
from sunahead.solar.plant import Plant
from sunahead.solar.sun import sun_direction, zenith_deg_of

NEAREST_S = 30
FAST_METER_S = 45  # readings closer than this are averaged over the minute
CLOUDY_LEAD_MIN, CLOUDY_RMSE = 15, 1 / 30  # smart persistence's error on a cloudy day, over the rating
RAMP_KNOWN_SHARE = 0.8  # of a window's minutes must have a reading


class Truth:
    """The meter's record, without its curtailed readings, and the reference forecast made from it."""

    def __init__(self, site: Site, series: PowerSeries, max_zenith_deg: float) -> None:
        self.site, self.plant, self.max_zenith_deg = site, Plant(site, textbook=True), max_zenith_deg
        self._times_s, self._values = series.times_s, np.where(series.curtailed, np.nan, series.values)
        self._is_fast = len(series.times_s) > 1 and np.median(np.diff(series.times_s)) < FAST_METER_S

    def latest(self, times_s: np.ndarray) -> np.ndarray:
        """Return the mean of the minute up to each time: what a forecaster could know."""
        return minute_means(self._times_s, self._values, times_s)

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """Return the power to score against, or NaN."""
        if self._is_fast:
            return self.latest(times_s)
        after = np.minimum(np.searchsorted(self._times_s, times_s), len(self._times_s) - 1)
        before = np.maximum(after - 1, 0)
        nearest = np.where(times_s - self._times_s[before] < self._times_s[after] - times_s, before, after)
        return np.where(np.abs(self._times_s[nearest] - times_s) <= NEAREST_S, self._values[nearest], np.nan)

    def pair(self, issued_s: np.ndarray, minutes: np.ndarray | int) -> pd.DataFrame:
        """Return day, truth and reference for each forecast, indexed by its place. Non-cases are dropped."""
        target_s = issued_s + 60 * minutes
        clear_sky = self.plant.clear_sky(issued_s), self.plant.clear_sky(target_s)
        zenith_deg = zenith_deg_of(sun_direction(self.site.site, [issued_s, target_s])).max(axis=0)
        local = pd.to_datetime(issued_s, unit="s", utc=True).tz_convert(self.site.site.zone)
        table = {
            "issued_s": issued_s,
            "minutes": np.broadcast_to(minutes, issued_s.shape).astype(int),
            "day": local.tz_localize(None).to_numpy().astype("datetime64[D]").astype(str),
            "truth": self.at(target_s),
            "reference": metrics.smart_persistence(self.latest(issued_s), *clear_sky, self.plant.rating),
        }
        return pd.DataFrame(table)[zenith_deg < self.max_zenith_deg].dropna()

    def cloudy_days(self, issued_s: np.ndarray) -> list[str]:
        pairs = self.pair(issued_s, CLOUDY_LEAD_MIN)
        rmse = ((pairs.reference - pairs.truth) ** 2).groupby(pairs.day).mean() ** 0.5
        return list(rmse.index[rmse > CLOUDY_RMSE * self.plant.rating])


def quantile_cases(forecasts: Forecasts, truth: Truth) -> pd.DataFrame:
    """Return one row for each case, with its scores. The index is its row in `forecasts.steps`."""
    cases = truth.pair(forecasts.steps[:, 0], forecasts.steps[:, 1])
    steps, measured = forecasts.steps[cases.index], cases.truth.to_numpy()
    arguments = (forecasts.levels, steps[:, 3:], measured)
    # In pieces, because CRPS makes a hundred numbers of each case.
    pieces = np.array_split(np.arange(len(steps)), 1 + len(steps) // 20_000)
    return cases.assign(
        crps=np.concatenate([metrics.crps(forecasts.levels, steps[r, 3:], measured[r]) for r in pieces]),
        winkler90=metrics.winkler(*arguments),
        covered=metrics.covered(*arguments),
        error=steps[:, 2] - measured,
        median_error=(steps[:, 3:] @ metrics.interpolation_matrix(forecasts.levels, [0.5]))[:, 0] - measured,
        reference_error=cases.reference - measured,
    )


def ramp_cases(forecasts: Forecasts, truth: Truth) -> pd.DataFrame:
    """Return a row for each forecast, window and direction: the stated probability, and what happened."""
    parts = []
    for window_min in np.unique(forecasts.ramps[:, 1]).astype(int):
        ramps = forecasts.ramps[forecasts.ramps[:, 1] == window_min]
        cases = truth.pair(ramps[:, 0], window_min)
        issued_s, _, threshold, down, up = ramps[cases.index].T
        change = (
            truth.at(issued_s[:, None] + 60 * np.arange(1, window_min + 1)) - truth.latest(issued_s)[:, None]
        )
        known = (~np.isnan(change)).mean(axis=1) >= RAMP_KNOWN_SHARE
        for direction, sign, probability in (("down", -1, down), ("up", 1, up)):
            happened = (sign * change > threshold[:, None]).any(axis=1)
            parts.append(cases.assign(direction=direction, probability=probability, happened=happened)[known])
    columns = ["day", "minutes", "direction", "probability", "happened"]
    return pd.concat(parts)[columns] if parts else pd.DataFrame(columns=columns)
