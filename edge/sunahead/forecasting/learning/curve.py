"""The plant's real clear-sky curve, learned in two steps from the site file's.

A least-squares fit to clear minutes corrects size, tilt and azimuth, and follows soiling and season. What
then recurs at the same solar time on fair days, such as a mast's shadow, goes into a table.
"""

from functools import lru_cache

import numpy as np

from sunahead.config.site import Site
from sunahead.forecasting.learning.state import SLOTS, CurveState, DayProfile, FairDay, Fit
from sunahead.solar.plant import NEAR_LIMIT, STANDARD_W_M2, Plant
from sunahead.solar.sun import DAY_S, clear_day, direction_of, each_minute

WINDOW_MIN = 15
LOWEST_POWER = 0.08  # of the rating; below it the clear-sky model is poor and the meter coarse
CLEAR_RATIO = (0.7, 1.5)  # measured over expected; a smooth sky below it is overcast
ROUGHNESS = 0.006  # of that ratio about a straight line, in a clear window
CLEAR_SLOPE_PER_MIN = 0.004  # of that line
MEMORY_S = 7 * DAY_S
# The weight of the site file against clear minutes at full power, for size and the three directions.
PRIOR = np.diag([3.0, 10.0, 10.0, 10.0])
# A real array seems to turn a little from one clear day to the next, and following that costs CRPS. A turn
# is ignored up to this many radians or so, and followed in full from twice as many.
SLIGHT_TURN = 0.04
MAX_FACTOR = 3.0
FAIR_SHARE = 0.4  # of a day's minutes must be clear
FAIR_DAYS, FAIR_DAYS_AGE = 5, 14
_SLOT_MIDDLES = np.arange(SLOTS) + 0.5


class Curve:
    def __init__(self, site: Site, plant: Plant) -> None:
        self._site, self._plant = site, plant
        # What follows from a state is kept until the state changes, which most minutes do not make it do.
        self._solved: tuple[list[float], np.ndarray] | None = None
        self._voted: tuple[list[FairDay], np.ndarray] | None = None
        self._day_features = lru_cache(maxsize=4)(self._compute_day)

    def clear_sky(self, state: CurveState, times_s: np.ndarray) -> np.ndarray:
        """Return the corrected clear-sky power in consecutive minutes."""
        return np.minimum(self.unclipped(state, times_s), self._plant.limit)

    def unclipped(self, state: CurveState, times_s: np.ndarray) -> np.ndarray:
        """Return it before the inverters clip, which is where the corrections apply."""
        features = self._features(times_s)
        if not features[:, 0].any():
            return np.zeros(len(times_s))
        smooth = self._smooth(state, features)
        return smooth * self._shade(state, times_s) if state.fair_days else smooth

    def learn(self, state: CurveState, times_s: np.ndarray, power: np.ndarray, new: int) -> None:
        """Take in the last `new` of consecutive minutes. `power` is NaN where it is not to be trusted."""
        features = self._features(times_s)
        smooth, shade = self._smooth(state, features), self._shade(state, times_s)
        expected = np.minimum(smooth * shade, self._plant.limit)
        usable = ~np.isnan(power) & (features[:, 0] > LOWEST_POWER)
        ratio = np.where(usable, power, np.nan) / np.maximum(expected, 1e-9)
        days, slots = np.divmod(self._slots(times_s).astype(int), SLOTS)
        for row in np.flatnonzero(usable[-new:]) + len(power) - new:
            is_clear = _is_clear(ratio[max(row + 1 - WINDOW_MIN, 0) : row + 1])
            is_clipped = power[row] > NEAR_LIMIT * self._plant.limit
            if is_clear and not is_clipped and shade[row] > 0.9:
                _fit(state, times_s[row], features[row], power[row] / self._plant.rating)
            today = _profile_of(state, int(days[row]))
            today.ratios[slots[row]] += 1.0 if is_clipped else min(max(power[row], 0) / smooth[row], 3)
            today.minutes[slots[row]] += 1
            today.clear_minutes += is_clear

    def _features(self, times_s: np.ndarray) -> np.ndarray:
        return each_minute(self._day_features, times_s)

    def _compute_day(self, day: int) -> np.ndarray:
        """Return [minutes, 4]: nominal power over the rating, and the beam on three perpendicular planes.

        The beam on any fixed plane is a linear mix of those three, so a few clear hours fix the whole day.
        """
        sky = clear_day(self._site.site, day)
        nominal = self._plant.unclipped(day * DAY_S + 60 * np.arange(len(sky))) / self._plant.rating
        beam = sky.dni.to_numpy()[:, None] * direction_of(sky.zenith_deg, sky.azimuth_deg) / STANDARD_W_M2
        return np.column_stack([nominal, beam])

    def _smooth(self, state: CurveState, features: np.ndarray) -> np.ndarray:
        if self._solved is None or self._solved[0] is not state.fit.moments:
            self._solved = state.fit.moments, _coefficients(state.fit)
        nominal = features[:, 0]
        corrected = nominal + features @ self._solved[1]
        corrected = np.minimum(np.maximum(corrected, nominal / MAX_FACTOR), nominal * MAX_FACTOR)
        return corrected * self._plant.rating

    def _shade(self, state: CurveState, times_s: np.ndarray) -> np.ndarray:
        slots = self._slots(times_s)
        today = int(slots[-1] // SLOTS)
        recent = [day for day in state.fair_days if 0 <= today - day.day <= FAIR_DAYS_AGE]
        if len(recent) < 2:
            return np.ones(len(times_s))
        if self._voted is None or self._voted[0] != recent:
            # With 1 among the votes, a cloud on a minority of the days, or on half of them, changes nothing.
            votes = [day.shape for day in recent] + [[1.0] * SLOTS] * (1 + len(recent) % 2)
            self._voted = recent, np.sort(votes, axis=0)[len(votes) // 2]
        return np.interp(slots % SLOTS, _SLOT_MIDDLES, self._voted[1])

    def _slots(self, times_s: np.ndarray) -> np.ndarray:
        return (times_s / DAY_S + self._site.site.longitude / 360) * SLOTS


def _coefficients(fit: Fit) -> np.ndarray:
    """Solve the fit, turning the array only as far as haze and heat cannot account for."""
    gram = PRIOR + fit.gram
    turn = np.linalg.solve(gram, fit.moments)[1:]
    turn *= np.clip(np.linalg.norm(turn) / SLIGHT_TURN - 1, 0, 1)
    return np.array([(fit.moments[0] - gram[0, 1:] @ turn) / gram[0, 0], *turn])


def _is_clear(ratio: np.ndarray) -> bool:
    """Return whether a window of measured over expected power is bright and smooth."""
    known = np.flatnonzero(~np.isnan(ratio))
    if len(known) < 3 or known[-1] - known[0] < WINDOW_MIN * 0.6:
        return False
    values, minutes = ratio[known], known - known.sum() / len(known)
    level, slope = values.sum() / len(known), values @ minutes / (minutes @ minutes)
    if not CLEAR_RATIO[0] < level < CLEAR_RATIO[1] or abs(slope) >= CLEAR_SLOPE_PER_MIN:
        return False
    residuals = values - level - slope * minutes
    return bool(residuals @ residuals < len(known) * ROUGHNESS**2)


def _fit(state: CurveState, time_s: float, features: np.ndarray, measured: float) -> None:
    fit = state.fit
    # One jump of the clock, or one long overcast, must not wipe out all that is known.
    kept = np.exp(-min(abs(time_s - fit.updated_s) / MEMORY_S, 3))
    fit.gram = (kept * np.array(fit.gram) + np.outer(features, features)).tolist()
    fit.moments = (kept * np.array(fit.moments) + features * (measured - features[0])).tolist()
    fit.updated_s = float(time_s)


def _profile_of(state: CurveState, day: int) -> DayProfile:
    """Return the profile of `day`, first filing the one before if that was a fair day."""
    if state.today.day != day:
        sums, minutes = np.array(state.today.ratios), np.array(state.today.minutes)
        if state.today.clear_minutes > FAIR_SHARE * minutes.sum() > 0:
            ratios = np.where(minutes, sums / np.maximum(minutes, 1), np.nan)
            # Only the shape is kept. The day's level has gone into the fit by now.
            shape = np.nan_to_num(ratios / max(np.nanmedian(ratios), 0.1), nan=1).clip(0.05, 1.5)
            fair = FairDay(day=state.today.day, shape=shape.round(4).tolist())
            state.fair_days = [*state.fair_days, fair][-FAIR_DAYS:]
        state.today = DayProfile(day=day)
    return state.today
