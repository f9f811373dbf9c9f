"""Pairing forecasts with what the meter then measured, by the same rules for `score` and `evaluate`."""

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
# The meter gives no hint of a cloud if the last so many minutes ranged over less of the rating than this.
CALM_MIN, CALM_RANGE = 10, 0.05
CRPS_PIECE = 20_000  # cases at a time, because CRPS makes a hundred numbers of each


class Truth:
    """The meter's record, without its curtailed readings, and the reference forecast made from it."""

    def __init__(self, site: Site, series: PowerSeries, max_zenith_deg: float) -> None:
        self.site, self.plant, self.max_zenith_deg = site, Plant(site, textbook=True), max_zenith_deg
        self._times_s, self._values = series.times_s, np.where(series.curtailed, np.nan, series.values)
        spacing_s = np.median(np.diff(series.times_s)) if len(series.times_s) > 1 else 60
        self._is_fast = spacing_s < FAST_METER_S
        self.step_min = max(round(spacing_s / 60), 1)  # between readings; 1 for any quicker meter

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

    def persistence(self, issued_s: np.ndarray, target_s: np.ndarray) -> np.ndarray:
        """Return smart persistence, or NaN. A slow meter's reading lasts until its next is due."""
        read_s = issued_s
        if self.step_min > 1:
            last_s = self._times_s[np.maximum(np.searchsorted(self._times_s, issued_s, "right") - 1, 0)]
            read_s = np.where(
                (last_s <= issued_s) & (issued_s < last_s + 60 * self.step_min), last_s, issued_s
            )
        clear_sky = self.plant.clear_sky(read_s), self.plant.clear_sky(target_s)
        return metrics.smart_persistence(self.latest(read_s), *clear_sky, self.plant.rating)

    def cases(self, issued_s: np.ndarray, target_s: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        """Return the rows with the sun high enough at both times and no NaN, indexed by their place."""
        zenith_deg = zenith_deg_of(sun_direction(self.site.site, [issued_s, target_s])).max(axis=0)
        table = pd.DataFrame({"issued_s": issued_s, **columns})[zenith_deg < self.max_zenith_deg].dropna()
        days, places = np.unique(self.dates(table.issued_s.to_numpy()), return_inverse=True)
        return table.assign(day=days.astype(str).astype(object)[places])

    def pair(self, issued_s: np.ndarray, minutes: np.ndarray | int) -> pd.DataFrame:
        """Return day, truth and reference for each forecast, indexed by its place. Non-cases are dropped."""
        target_s = issued_s + 60 * minutes
        return self.cases(
            issued_s,
            target_s,
            minutes=np.broadcast_to(minutes, issued_s.shape).astype(int),
            truth=self.at(target_s),
            reference=self.persistence(issued_s, target_s),
        )

    def dates(self, times_s: np.ndarray) -> np.ndarray:
        """Return each time's date in the site's zone."""
        local = pd.to_datetime(times_s, unit="s", utc=True).tz_convert(self.site.site.zone)
        return local.tz_localize(None).to_numpy().astype("datetime64[D]")

    def cloudy_days(self, issued_s: np.ndarray) -> list[str]:
        pairs = self.pair(issued_s, CLOUDY_LEAD_MIN)
        rmse = ((pairs.reference - pairs.truth) ** 2).groupby(pairs.day).mean() ** 0.5
        return list(rmse.index[rmse > CLOUDY_RMSE * self.plant.rating])


def with_scores(cases: pd.DataFrame, levels: np.ndarray, stated: np.ndarray) -> pd.DataFrame:
    """Add each case's scores. `stated` is [cases, 1 + levels]: the mean, then the quantiles."""
    measured, quantiles = cases.truth.to_numpy(), stated[:, 1:]
    low, high = metrics.interval(levels, quantiles)
    pieces = np.array_split(np.arange(len(cases)), 1 + len(cases) // CRPS_PIECE)
    return cases.assign(
        crps=np.concatenate([metrics.crps(levels, quantiles[rows], measured[rows]) for rows in pieces]),
        winkler90=metrics.winkler(levels, quantiles, measured),
        covered=(low <= measured) & (measured <= high),
        below=measured < low,
        error=stated[:, 0] - measured,
        median_error=metrics.interval(levels, quantiles, 0)[0] - measured,
        reference_error=cases.reference - measured,
    )


def quantile_cases(forecasts: Forecasts, truth: Truth) -> pd.DataFrame:
    """Return one row for each case, with its scores. The index is its row in `forecasts.steps`."""
    cases = truth.pair(forecasts.steps[:, 0], forecasts.steps[:, 1])
    return with_scores(cases, forecasts.levels, forecasts.steps[cases.index, 2:])


def block_cases(forecasts: Forecasts, truth: Truth) -> pd.DataFrame:
    """Return a row for each block that the meter measured all of, with the scores of its mean power."""
    parts = []
    for length_min in np.unique(forecasts.blocks[:, 1]).astype(int):
        blocks = forecasts.blocks[forecasts.blocks[:, 1] == length_min]
        issued_s, offset_s = blocks[:, 0], blocks[:, 2]
        ends_s = (issued_s + offset_s)[:, None] + 60 * np.arange(1, length_min + 1)  # [blocks, minutes]
        measured, persisted = truth.latest(ends_s), truth.persistence(issued_s[:, None], ends_s)
        known, readings = np.isfinite(measured), length_min / truth.step_min
        # A slow meter's last reading must end the block, or its intervals straddle two blocks.
        is_whole = (known.sum(axis=1) == readings) & known[:, -1]
        cases = truth.cases(
            issued_s,
            ends_s[:, -1],
            minutes=np.full(len(blocks), length_min),
            offset_s=offset_s,
            truth=np.where(is_whole, np.nansum(measured, axis=1) / readings, np.nan),
            reference=np.where(known & (ends_s <= issued_s[:, None]), measured, persisted).mean(axis=1),
        )
        order = np.select(
            [cases.offset_s < 0, cases.offset_s < 60 * length_min], ["current", "next"], "later"
        )
        parts.append(with_scores(cases.assign(block=order), forecasts.levels, blocks[cases.index, 3:]))
    return pd.concat(parts) if parts else pd.DataFrame()


def ramp_cases(forecasts: Forecasts, truth: Truth) -> pd.DataFrame:
    """Return a row for each forecast, window and direction: the stated probability, and what happened."""
    return ramp_outcomes(forecasts.ramps, truth)


def ramp_outcomes(stated: np.ndarray, truth: Truth) -> pd.DataFrame:
    """Return `ramp_cases` for rows like `Forecasts.ramps`. `calm` marks those after steady minutes."""
    parts = []
    for window_min in np.unique(stated[:, 1]).astype(int):
        ramps = stated[stated[:, 1] == window_min]
        cases = truth.pair(ramps[:, 0], window_min)
        issued_s, _, threshold, down, up = ramps[cases.index].T
        past = truth.latest(issued_s[:, None] + 60 * np.arange(-CALM_MIN, 1))
        change = truth.at(issued_s[:, None] + 60 * np.arange(1, window_min + 1)) - past[:, -1:]
        calm = mostly_known(past) & (
            np.fmax.reduce(past, axis=1) - np.fmin.reduce(past, axis=1) < CALM_RANGE * truth.plant.rating
        )
        for direction, sign, probability in (("down", -1, down), ("up", 1, up)):
            happened = (sign * change > threshold[:, None]).any(axis=1)
            outcomes = cases.assign(direction=direction, probability=probability, happened=happened)
            parts.append(outcomes.assign(threshold=threshold, calm=calm)[mostly_known(change)])
    columns = ["day", "minutes", "direction", "probability", "happened", "issued_s", "threshold", "calm"]
    return pd.concat(parts)[columns] if parts else pd.DataFrame(columns=columns)


def mostly_known(values: np.ndarray) -> np.ndarray:
    """Return whether each row of [cases, minutes] has enough readings to say what happened in it."""
    return np.isfinite(values).mean(axis=1) >= RAMP_KNOWN_SHARE
