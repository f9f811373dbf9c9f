"""Keeps each forecast until its truth arrives, scores it, and learns from the outcome."""

import hashlib
from dataclasses import dataclass

import numpy as np

from sunahead import metrics
from sunahead.bundles.manifest import Blend
from sunahead.config.site import Site
from sunahead.forecasting.blend import blend_quantiles, source_shares, stack_sources
from sunahead.forecasting.learning import corrections, rolling
from sunahead.forecasting.learning.curve import WINDOW_MIN, Curve
from sunahead.forecasting.learning.state import HORIZONS_MIN, Corrections, CurveState, State
from sunahead.forecasting.model import Prediction
from sunahead.sampling.history import LEVELS, MINUTES, NOW, History
from sunahead.solar.plant import Plant

LATE_READING_MIN = 15  # how long a forecast waits for a reading that is overdue
LOWEST_SUN = np.cos(np.radians(metrics.MAX_ZENITH_DEG))


@dataclass(frozen=True, eq=False)
class _Waiting:
    issued_s: float
    horizon: int  # place in HORIZONS_MIN
    power: np.ndarray  # [LEVELS] as published
    textbook: tuple[float, float]  # the reference's clear-sky power at the issue time and the horizon
    clear_sky: float
    corrections: Corrections | None  # those that shaped it
    sources: np.ndarray  # [3, LEVELS]; zero for an absent one
    shares: np.ndarray  # [3]


class Learner:
    """With `forecast.learning` off it only scores, and leaves what was learned before as it is, unused."""

    def __init__(self, site: Site, plant: Plant) -> None:
        self._plant, self._adapts, self._curve = plant, site.forecast.learning, Curve(site, plant)
        self._textbook = Plant(site, textbook=True)
        self._levels = site.forecast.quantiles
        self._published = metrics.interpolation_matrix(LEVELS, self._levels)
        place = (site.site.latitude, site.site.longitude, site.plant and site.plant.model_dump_json())
        self._digest = hashlib.sha256(repr(place).encode()).hexdigest()[:16]
        self.state = State(plant=self._digest)
        self._waiting: list[_Waiting] = []
        self._observed_s = -np.inf

    def restore(self, state: State) -> None:
        """Adopt a stored state. If the plant's settings have changed since, only its scores still hold."""
        self.state = state if state.plant == self._digest else State(plant=self._digest, scores=state.scores)
        self.forget_waiting()

    def forget_waiting(self) -> None:
        self._waiting, self._observed_s = [], -np.inf

    def clear_sky(self, times_s: np.ndarray) -> np.ndarray:
        return self._curve.clear_sky(self.state.curve if self._adapts else CurveState(), times_s)

    def observe(self, at_s: float, power: np.ndarray, clock_is_right: bool) -> list[rolling.Case]:
        """Learn from the trusted `power` [PAST_MIN] up to `at_s`. Return the cases that it settles."""
        if self._adapts and clock_is_right:  # a wrong clock would bend the curve for days
            self._learn_curve(at_s, power)
        cases, still_waiting = [], []
        for each in self._waiting:
            age_min = round((at_s - each.issued_s) / 60)
            overdue_min = age_min - HORIZONS_MIN[each.horizon]
            if overdue_min > LATE_READING_MIN:
                continue
            if overdue_min < 0 or np.isnan(truth := power[NOW - overdue_min]):
                still_waiting.append(each)
                continue
            self._learn_corrections(each, float(truth))
            # Looked up only now, because a logger may deliver the issue time's own reading minutes late.
            if not np.isnan(present := power[NOW - age_min]):
                cases.append(self._score(each, float(present), float(truth)))
        self._waiting = still_waiting
        return cases

    def issue(
        self, history: History, prediction: Prediction, blend: Blend, mode: str, model: str
    ) -> np.ndarray:
        """Return the blended, corrected power quantiles [AHEAD_MIN, LEVELS], and keep them to be scored."""
        learned = None
        if self._adapts and not prediction.is_fallback:
            learned = self._corrections(corrections.situation(mode, prediction.expert), model)
        parts = (prediction.expert, prediction.generator, prediction.direct)
        if learned is None:
            index = blend_quantiles(blend, *parts)
        else:
            blend = corrections.reweigh(blend, learned)
            index = corrections.adjust_tails(blend_quantiles(blend, *parts), learned)
        clear_sky = history.clear_sky[NOW + 1 :] * self._plant.rating
        power = self._plant.to_power(index, clear_sky[:, None])
        too_soon = bool(self._waiting) and history.issued_s < self._waiting[-1].issued_s + 59
        if too_soon or history.sun[NOW, 2] <= LOWEST_SUN:
            return power
        now, *then = self._textbook.clear_sky(history.issued_s + 60.0 * np.array([0, *HORIZONS_MIN]))
        sources = stack_sources(*parts)
        shares, sources = source_shares(blend, sources), np.nan_to_num(sources)
        for horizon, row in enumerate(np.subtract(HORIZONS_MIN, 1)):
            if history.sun[NOW + 1 + row, 2] > LOWEST_SUN:
                numbers = (power[row].copy(), (now, then[horizon]), clear_sky[row])
                blended = (sources[:, row].copy(), shares[:, row].copy())
                self._waiting.append(_Waiting(history.issued_s, horizon, *numbers, learned, *blended))
        return power

    def _corrections(self, situation: str, model: str) -> Corrections:
        if self.state.model != model:
            self.state.model, self.state.corrections = model, {}
        if situation not in self.state.corrections:
            self.state.corrections[situation] = Corrections()
        return self.state.corrections[situation]

    def _learn_curve(self, at_s: float, power: np.ndarray) -> None:
        known = np.flatnonzero(~np.isnan(power))
        times_s = at_s + 60.0 * MINUTES[: known.max(initial=-1) + 1]
        if new := int(np.count_nonzero(times_s >= self._observed_s + 59)):
            span = slice(max(len(times_s) - new - WINDOW_MIN, 0), len(times_s))
            self._curve.learn(self.state.curve, times_s[span], power[span], new)
            self._observed_s = times_s[-1]

    def _learn_corrections(self, waiting: _Waiting, truth: float) -> None:
        if (learned := waiting.corrections) is None:
            return
        # No quantile can follow a reading beyond these, so learning must not try to.
        truth = min(max(truth, 0), self._plant.limit)
        low, high = waiting.power[corrections.INTERVAL]
        corrections.learn_tails(learned, waiting.horizon, truth < low, truth > high)
        if waiting.shares.max() < 1:
            index = float(self._plant.to_index(truth, waiting.clear_sky))
            corrections.learn_weights(learned, waiting.horizon, waiting.sources, waiting.shares, index)

    def _score(self, waiting: _Waiting, present: float, truth: float) -> rolling.Case:
        low, high = waiting.power[corrections.INTERVAL]
        reference = metrics.smart_persistence(present, *waiting.textbook, self._plant.rating)
        case = rolling.Case(
            issued_s=waiting.issued_s,
            minutes=HORIZONS_MIN[waiting.horizon],
            crps=float(metrics.crps(self._levels, waiting.power @ self._published, truth)),
            reference_error=abs(float(reference) - truth),
            covered=bool(low <= truth <= high),
        )
        rolling.add_case(self.state, case)
        return case
