"""A day's cases, by the rules of `sunahead score`, and the scores of what was stated for them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sunahead.metrics import negative_log_likelihood
from sunahead.sampling.history import AHEAD_MIN, LEVELS, PAST_MIN
from sunahead.scoring.cases import Truth, with_scores
from sunahead.solar.plant import MAX_INDEX, Plant
from sunahead_train.data.day import MAX_FRAME_AGE_S, Day
from sunahead_train.evaluation.settings import Settings

NLL_RESOLUTION = 0.01  # of the clear-sky index: about a meter's accuracy
STATED = ["mean", *(f"q{level:g}" for level in LEVELS)]


@dataclass(frozen=True, eq=False)
class DayCases:
    """Both tables are indexed by the day's row of the issue time."""

    day: Day
    truth: Truth
    plant: Plant
    ahead: pd.DataFrame  # from 1 minute on
    now: pd.DataFrame  # at horizon 0

    @property
    def rows(self) -> np.ndarray:
        """The rows at which a forecast is issued."""
        return np.unique(self.ahead.index)

    def clear_sky(self, cases: pd.DataFrame) -> np.ndarray:
        """Return the clear-sky power in each case's own minute."""
        return self.day.clear_sky[cases.index + cases.minutes.to_numpy()] * self.plant.rating

    def scored(self, cases: pd.DataFrame, model: str, stated: np.ndarray) -> pd.DataFrame:
        """Return the cases with their scores. `stated` holds each one's mean and then its quantiles."""
        clear_sky, nll = self.clear_sky(cases), np.full(len(cases), np.nan)
        if np.ptp(stated[:, 1:], axis=1).any():  # a point forecast has no density
            index = self.plant.to_index(stated[:, 1:], clear_sky[:, None])
            truth = self.plant.to_index(cases.truth.to_numpy(), clear_sky)
            nll = negative_log_likelihood(LEVELS, index, truth, MAX_INDEX, NLL_RESOLUTION)
        scores = with_scores(cases, LEVELS, stated).assign(model=model, nll=nll).reset_index(drop=True)
        return scores.join(pd.DataFrame(stated.astype(np.float32), columns=STATED))


def day_cases(day: Day, settings: Settings) -> DayCases | None:
    """Return None if the day has no case."""
    meter, rows = day.meter(), np.arange(PAST_MIN, len(day.times_s) - AHEAD_MIN)
    rows = rows[day.times_s[rows] % (60 * settings.every_min) == 0]
    if len(day.frames):
        rows = rows[latest_frame(day, day.times_s[rows], MAX_FRAME_AGE_S) >= 0]
    if not rows.size or not meter.times_s.size:
        return None
    truth = Truth(day.site, meter, settings.max_zenith_deg)
    minutes, rows = (grid.ravel() for grid in np.meshgrid(settings.horizons_min, rows, indexing="ij"))
    cases = truth.pair(day.times_s[rows], minutes)
    cases = cases.set_axis(rows[cases.index])
    cases = cases.assign(
        present=day.power[cases.index],
        frame=frame_of_minute(day, cases.issued_s.to_numpy() + 60 * cases.minutes.to_numpy()),
    )
    needs_frame = (cases.minutes == 0) | (settings.true_frames and len(day.frames) > 0)
    cases = cases[~needs_frame | (cases.frame >= 0)]
    # The present minute's reading is the answer to a nowcast, so persistence has no place there.
    ahead, now = cases[cases.minutes > 0], cases[cases.minutes == 0].assign(reference=np.nan)
    return DayCases(day, truth, Plant(day.site), ahead, now) if len(cases) else None


def frame_of_minute(day: Day, ends_s: np.ndarray) -> np.ndarray:
    """Return the number of the last frame taken in the minute that ends at each time, or -1."""
    return latest_frame(day, ends_s, 59.999)


def latest_frame(day: Day, times_s: np.ndarray, max_age_s: float) -> np.ndarray:
    """Return the number of the latest frame at each time, or -1 if there is none that young."""
    numbers = np.searchsorted(day.frame_times_s, times_s, "right") - 1
    return np.where(times_s - np.append(day.frame_times_s, -np.inf)[numbers] <= max_age_s, numbers, -1)


def without_spread(values: np.ndarray) -> np.ndarray:
    """Return point forecasts [...] as [..., STATED]."""
    return np.repeat(values[..., None], len(STATED), axis=-1)
