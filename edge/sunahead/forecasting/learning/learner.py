"""Keeps each forecast until its truth arrives, scores it, and learns from the outcome."""

import hashlib
import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from sunahead import metrics
from sunahead.bundles.manifest import Blend
from sunahead.config.site import Site
from sunahead.forecasting.blend import blend_quantiles, source_shares, stack_sources, stretch
from sunahead.forecasting.learning import corrections, rolling
from sunahead.forecasting.learning.curve import WINDOW_MIN, Curve
from sunahead.forecasting.learning.sensors import Sensors
from sunahead.forecasting.learning.state import HORIZONS_MIN, Corrections, CurveState, SensorFits, State
from sunahead.forecasting.meter_checks import MeterView, judge_minutes
from sunahead.forecasting.model import Prediction
from sunahead.forecasting.readings import Minutes, last_known
from sunahead.sampling.history import LEVELS, MINUTES, NOW, PAST_MIN, History
from sunahead.solar.plant import INDEX_OFFSET, Plant

LATE_READING_MIN = 15  # how long a forecast waits for a reading that is overdue
LEARNED_AT_ONCE_MIN = 5  # by the curve and the sensors, as five minutes cost little more than one
LOWEST_SUN = np.cos(np.radians(metrics.MAX_ZENITH_DEG))
# The settings of the plant that its clear-sky curve follows from. Adding one resets every stored curve.
_CURVE_KEYS = {
    "dc_kw",
    "tilt_deg",
    "azimuth_deg",
    "performance_ratio",
    "tracker",
    "ac_limit_kw",
    "more_arrays",
}
_ROWS = np.subtract(HORIZONS_MIN, 1)
_NOW_AND_THEN_S = 60.0 * np.array([0, *HORIZONS_MIN])
_MEAN = metrics.interpolation_matrix(LEVELS, metrics.CRPS_LEVELS).mean(axis=1)


@dataclass(frozen=True, eq=False)
class Making:
    """How a forecast was made, which its truth will correct. Arrays have a row for each of HORIZONS_MIN."""

    corrections: Corrections | None = None
    momentum_terms: np.ndarray | None = None  # [horizons, 3]
    sources: np.ndarray | None = None  # [horizons, 3, LEVELS]; zero for an absent one
    shares: np.ndarray | None = None  # [horizons, 3]


@dataclass(frozen=True, eq=False)
class _Issued:
    time_s: float
    power: np.ndarray  # [horizons, LEVELS] as published, but for a fully available plant
    intervals: list[list[float]]  # [horizons, 2] its 90 % interval
    textbook: list[float]  # the reference's clear-sky power at the issue time, and then at each horizon
    clear_sky: list[float]  # [horizons]
    making: Making


class Learner:
    """With `forecast.learning` off it only scores, and leaves what was learned before as it is, unused."""

    def __init__(self, site: Site, plant: Plant) -> None:
        self._adapts, self._levels = site.forecast.learning, np.array(site.forecast.quantiles)
        self._published = metrics.interpolation_matrix(LEVELS, self._levels)
        place = (
            site.site.latitude,
            site.site.longitude,
            site.plant and site.plant.model_dump_json(include=_CURVE_KEYS),
        )
        self._digest = hashlib.sha256(repr(place).encode()).hexdigest()[:16]
        self.state, self._unlearned = State(plant=self._digest), State()
        self.use_plant(site, plant)
        self.forget_waiting()

    def use_plant(self, site: Site, plant: Plant) -> None:
        """Go on with another description of the plant. The state stays as it is."""
        self._plant, self._textbook = plant, Plant(site, textbook=True)
        self._curve, self._sensors = Curve(site, plant), Sensors(site, plant)

    def restart_curve(self) -> None:
        """Forget what was learned about the plant as it was described until now."""
        self.state.curve, self.state.sensors = CurveState(), SensorFits()

    def restore(self, state: State) -> None:
        """Adopt a stored state. If the plant's settings have changed since, only its scores still hold."""
        self.state = state if state.plant == self._digest else State(plant=self._digest, scores=state.scores)
        self.forget_waiting()

    def forget_waiting(self) -> None:
        self._waiting: list[deque[_Issued]] = [deque() for _ in HORIZONS_MIN]
        self._observed_s = self._issued_s = -np.inf

    def unclipped(self, times_s: np.ndarray) -> np.ndarray:
        """Return the learned clear-sky power, before the AC limit."""
        return self._curve.unclipped(self._in_use.curve, times_s)

    def inspect_meter(
        self, at_s: float, minutes: Minutes, unclipped: np.ndarray, fresh_min: int, clock_is_right: bool
    ) -> MeterView:
        """Judge the readings up to `at_s`, and learn the plant's curve and its sensors from the new ones."""
        times_s, clear_sky = at_s + 60.0 * MINUTES[:PAST_MIN], np.minimum(unclipped, self._plant.limit)
        suggestions = self._sensors.suggestions(minutes, times_s, unclipped)
        sensed = self._sensors.estimate(self._in_use.sensors, suggestions) if suggestions else ()
        meter = judge_minutes(minutes, clear_sky, self._plant, fresh_min, *sensed)
        end, first = last_known(meter.power) + 1, int(times_s.searchsorted(self._observed_s + 59))
        # A wrong clock would bend the curve for days.
        if self._adapts and clock_is_right and end - first >= LEARNED_AT_ONCE_MIN:
            span = slice(max(first - WINDOW_MIN, 0), end)
            self._curve.learn(self.state.curve, times_s[span], meter.power[span], end - first)
            self._sensors.learn(self.state.sensors, suggestions, meter.power, range(first, end))
            self._observed_s = times_s[end - 1]
        return meter

    def settle(self, at_s: float, meter: MeterView) -> list[rolling.Case]:
        """Learn from the forecasts whose truth has come by `at_s`, and return their scores."""
        power, settled = meter.power.tolist(), []
        for horizon, (lead_min, waiting) in enumerate(zip(HORIZONS_MIN, self._waiting, strict=True)):
            overdue = []
            while waiting and (age_min := round((at_s - waiting[0].time_s) / 60)) >= lead_min:
                issued = waiting.popleft()
                if age_min - lead_min > LATE_READING_MIN:
                    continue
                if math.isnan(truth := power[NOW - age_min + lead_min]):
                    overdue.append(issued)
                    continue
                if not meter.averaged_min:  # a mean over many minutes would teach too narrow an interval
                    self._learn_corrections(issued, horizon, truth)
                # Looked up only now, because a logger may deliver the issue time's own reading minutes late.
                if not math.isnan(present := power[NOW - age_min]):
                    settled.append((issued, horizon, present, truth))
            waiting.extendleft(reversed(overdue))
        return self._score(settled) if settled else []

    def blend(
        self, history: History, prediction: Prediction, blend: Blend, mode: str, model: str
    ) -> tuple[np.ndarray, Making]:
        """Return the blended and corrected index quantiles [AHEAD_MIN, LEVELS], and how they were made."""
        learned = sources = shares = None
        if self._adapts and not prediction.is_fallback:
            learned = self._corrections(corrections.situation(mode, prediction.expert), model)
        if prediction.futures is None:  # nothing to weigh the expert against
            index = stretch(prediction.expert, np.array(blend.spread)[:, None])
        else:
            parts = (prediction.expert, prediction.generator, prediction.direct)
            blend = corrections.reweigh(blend, learned) if learned else blend
            index, stacked = blend_quantiles(blend, *parts), stack_sources(*parts)
            sources = np.nan_to_num(stacked[:, _ROWS]).swapaxes(0, 1)
            shares = source_shares(blend, stacked)[:, _ROWS].T
        if learned is None:
            return index, Making()
        if (terms := corrections.momentum_terms(history.index, index)) is not None:
            index, terms = corrections.shift_centre(index, terms, learned), terms[_ROWS]
        return corrections.adjust_tails(index, learned), Making(learned, terms, sources, shares)

    def keep(self, history: History, power: np.ndarray, making: Making) -> None:
        """Keep the power quantiles [AHEAD_MIN, LEVELS] of a fully available plant until their truth comes."""
        if history.issued_s < self._issued_s + 59 or history.sun[NOW, 2] <= LOWEST_SUN:
            return
        self._issued_s, power = history.issued_s, power[_ROWS]
        textbook = self._textbook.clear_sky(history.issued_s + _NOW_AND_THEN_S).tolist()
        clear_sky = (history.clear_sky[NOW + 1 + _ROWS] * self._plant.rating).tolist()
        intervals = power[:, corrections.INTERVAL].tolist()
        issued = _Issued(history.issued_s, power, intervals, textbook, clear_sky, making)
        for waiting, height in zip(self._waiting, history.sun[NOW + 1 + _ROWS, 2].tolist(), strict=True):
            if height > LOWEST_SUN:
                waiting.append(issued)

    @property
    def _in_use(self) -> State:
        return self.state if self._adapts else self._unlearned

    def _corrections(self, situation: str, model: str) -> Corrections:
        if self.state.model != model:
            self.state.model, self.state.corrections = model, {}
        if situation not in self.state.corrections:
            self.state.corrections[situation] = Corrections()
        return self.state.corrections[situation]

    def _learn_corrections(self, issued: _Issued, horizon: int, truth: float) -> None:
        making, clear_sky = issued.making, issued.clear_sky[horizon]
        if (learned := making.corrections) is None:
            return
        # No quantile can follow a reading beyond these, so learning must not try to.
        truth = min(max(truth, 0), self._plant.limit)
        low, high = issued.intervals[horizon]
        corrections.learn_tails(learned, horizon, truth < low, truth > high)
        if making.momentum_terms is not None and HORIZONS_MIN[horizon] <= corrections.MOMENTUM_REACH_MIN:
            error = (truth - float(issued.power[horizon] @ _MEAN)) / (
                clear_sky + INDEX_OFFSET * self._plant.rating
            )
            corrections.learn_momentum(learned, horizon, making.momentum_terms[horizon].tolist(), error)
        if making.sources is not None and making.shares is not None and making.shares[horizon].max() < 1:
            index = float(self._plant.to_index(truth, clear_sky))
            corrections.learn_weights(
                learned, horizon, making.sources[horizon], making.shares[horizon], index
            )

    def _score(self, settled: list[tuple[_Issued, int, float, float]]) -> list[rolling.Case]:
        """Score each forecast at a horizon, given the power at its issue time and its truth."""
        power = np.array([issued.power[horizon] for issued, horizon, _, _ in settled])
        present, clear_now, clear_then, truth = np.array(
            [
                (now, each.textbook[0], each.textbook[1 + horizon], then)
                for each, horizon, now, then in settled
            ]
        ).T
        crps = metrics.crps(self._levels, power @ self._published, truth).tolist()
        reference = metrics.smart_persistence(present, clear_now, clear_then, self._plant.rating)
        errors, cases = np.abs(reference - truth).tolist(), []
        for (issued, horizon, _, then), score, error in zip(settled, crps, errors, strict=True):
            low, high = issued.intervals[horizon]
            cases.append(
                rolling.Case(issued.time_s, HORIZONS_MIN[horizon], score, error, low <= then <= high)
            )
            rolling.add_case(self.state, cases[-1])
        return cases
