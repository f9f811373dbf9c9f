"""The one object that turns frames and readings into forecasts, live, in replay and in evaluation."""

import copy
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from sunahead.bundles.manifest import Mode
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.forecasting.blend import EVEN_BLEND
from sunahead.forecasting.camera_checks import CameraWatch
from sunahead.forecasting.compose import Composer
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.learning import rolling
from sunahead.forecasting.learning.learner import Learner
from sunahead.forecasting.learning.state import parse_state
from sunahead.forecasting.message import VALID_FOR_S, Forecast
from sunahead.forecasting.meter_checks import MeterView, Sample, inspect_meter, is_plausible
from sunahead.forecasting.model import Model, Prediction
from sunahead.forecasting.ramps import whole_paths
from sunahead.forecasting.timeline import Timeline
from sunahead.imaging.grid import Sky
from sunahead.imaging.rectify import Rectifier
from sunahead.observations import Frame, Reading, to_datetime, to_seconds
from sunahead.sampling.history import (
    AHEAD_MIN,
    LEVELS,
    MINUTES,
    NOW,
    PAST_MIN,
    SKY_HISTORY_MIN,
    Futures,
    History,
)
from sunahead.solar.plant import Plant
from sunahead.solar.sun import sun_direction

SKIP_FLAGGED_S = 120
FALLBACK_LABEL = "fallback"


@dataclass(frozen=True, eq=False)
class Outlook:
    """What lay behind a forecast."""

    history: History  # as the model was given it
    futures: Futures | None
    sky: Sky | None  # the latest frame, usable or not
    measured: np.ndarray  # [PAST_MIN] mean reading of each minute, trusted or not; NaN if unknown


class Forecaster:
    """Takes frames and readings in any order, and forecasts for the times it is asked about.

    It has no clock, thread or socket. A forecast uses only inputs stamped at or before its issue time;
    later ones wait. The same inputs, issue times and seed give the same forecasts.

    `model` is a bundle's path. The default is `forecast.model` in the site file, or else the shipped model.
    """

    def __init__(self, site: Site, model: Model | Path | str | None = None, *, seed: int = 0) -> None:
        self.site, self.plant = site, Plant(site)
        self.model = model if isinstance(model, Model) else Model.open(model, site)
        self.counts: Counter[str] = Counter(frames=0, frames_skipped=0, readings=0, readings_skipped=0)
        self.model_error: str | None = None  # why the latest forecast has the flag model_fault
        self.frame_error: str | None = None  # why `add_frame` last gave False
        self.latest: Outlook | None = None
        self.just_scored: list[rolling.Case] = []  # the cases that the latest forecast settled
        self._seed, self._sequence = seed, 0
        self._rectify, self._composer = Rectifier(site), Composer(site, self.plant)
        self._learner = Learner(site, self.plant)
        self.forget_history()

    def add_frame(self, frame: Frame) -> bool:
        """Take a frame. One that cannot be used is counted and flagged, and gives False."""
        time_s = to_seconds(frame.time) - self.site.camera.clock_ahead_s
        try:
            self.add_sky(self._rectify(frame))
        except SunaheadError as error:
            self.frame_error = str(error)
            self.skip_frame(to_datetime(time_s))
            return False
        return True

    def add_sky(self, sky: Sky) -> None:
        """Take a frame that is already rectified."""
        self._skies.add(sky.time_s, sky)
        self.counts["frames"] += 1

    def add_reading(self, reading: Reading) -> bool:
        """Take a reading. NaN or an impossible value is counted and flagged, and gives False."""
        time_s = to_seconds(reading.time)
        if not is_plausible(reading.value, self.plant):
            self.skip_reading(reading.time)
            return False
        self._samples.add(time_s, (time_s, reading.value, reading.curtailed))
        self.counts["readings"] += 1
        return True

    def skip_frame(self, time: datetime, flag: Flag = Flag.FRAME_SKIPPED) -> None:
        """Record that a frame was lost at `time`, on the meter's clock."""
        self._skip(time, flag, "frames_skipped")

    def skip_reading(self, time: datetime) -> None:
        self._skip(time, Flag.READING_SKIPPED, "readings_skipped")

    def forecast(self, at: datetime, flags: Iterable[str] = ()) -> Forecast:
        """Return the forecast issued at `at`, with any `flags` from outside added to its own."""
        at_s, settings = to_seconds(at), self.site.forecast
        learner, watch = self._learner, self._watch
        if at_s < self._asked_s:  # what they know by now lies in this forecast's future
            learner, watch = Learner(self.site, self.plant), CameraWatch(self.site)
        raised, times_s = set(flags) | self._skips_until(at_s), at_s + 60.0 * MINUTES
        samples = self._samples.between(at_s - 60 * PAST_MIN, at_s)
        nominal = self.plant.clear_sky(times_s[:PAST_MIN])
        meter = inspect_meter(samples, at_s, nominal, self.plant, settings.meter_stale_min)
        self.just_scored = learner.observe(at_s, meter.power, Flag.CLOCK_UNSYNCHRONISED not in raised)
        skies = self._skies.between(at_s - 60 * SKY_HISTORY_MIN, at_s)
        camera = watch.inspect(skies, at_s)
        history = self._history(times_s, camera.skies, meter, learner.clear_sky(times_s))
        rng = np.random.default_rng([self._seed % 2**64, round(at_s) % 2**64])

        if history.clear_sky[NOW + 1 :].any():
            prediction = self.model.predict(history, settings.futures, rng)
            raised |= meter.flags | self._flags_of(prediction)
            raised |= camera.flags if history.sun[NOW, 2] > 0 else {Flag.SUN_LOW}
            inputs = _mode(camera=prediction.futures is not None, meter=meter.is_fresh)
            label = FALLBACK_LABEL if prediction.is_fallback else self.model.label
            blends = {} if prediction.is_fallback else self.model.bundle.manifest.calibration
            power = learner.issue(history, prediction, blends.get(inputs, EVEN_BLEND), inputs, label)
            mode, futures, self.model_error = str(inputs), prediction.futures, prediction.error
        else:
            mode, label, power = "night", self.model.label, np.zeros((AHEAD_MIN, len(LEVELS)))
            futures, self.model_error = None, None

        self.latest = Outlook(history, futures, skies[-1] if skies else None, meter.measured)
        self._move_on(at_s)
        issued_at, clear_sky = to_datetime(at_s), history.clear_sky[NOW + 1 :] * self.plant.rating
        paths, present = whole_paths(power, futures.paths if futures else None, rng), self._present(history)
        return Forecast(
            site=self.site.site.name,
            sequence=self._sequence,
            issued_at=issued_at,
            valid_until=issued_at + timedelta(seconds=VALID_FOR_S),
            mode=mode,
            flags=tuple(sorted(map(str, raised))),
            model=label,
            unit=self.plant.unit,
            quantile_levels=settings.quantiles,
            horizons=self._composer.horizons(issued_at, power, clear_sky),
            ramps=self._composer.ramps(paths, present),
            present=present and round(present, 4),
            blocks=self._composer.blocks(issued_at, paths, meter.measured),
            set_point=self._composer.set_point(paths),
        )

    def scores(self) -> dict[str, Any]:
        """Return CRPS, its skill and the 90 % interval's coverage over the last week, ready for JSON."""
        return rolling.summarise(self._learner.state, self.latest.history.issued_s if self.latest else 0)

    def dump_state(self) -> bytes:
        """Return all that has been learned, for `load_state` after a restart."""
        return self._learner.state.model_dump_json().encode()

    def load_state(self, content: bytes) -> None:
        """Adopt what `dump_state` gave. Damaged or too new content raises and changes nothing."""
        self._learner.restore(parse_state(content))

    def forget_history(self) -> None:
        """Drop all inputs, as their stamps mean nothing after a step of the clock. Learning is kept."""
        self._skies, self._samples = Timeline[Sky](), Timeline[Sample]()
        self._skips: dict[Flag, Timeline[Flag]] = {}
        self._watch = CameraWatch(self.site)
        self._learner.forget_waiting()
        self._asked_s = -np.inf

    def fork(self, model: Model) -> "Forecaster":
        """Return a forecaster that goes on from this one's inputs and learning, with another model."""
        twin = Forecaster(self.site, model, seed=self._seed)
        twin.load_state(self.dump_state())
        twin._skies, twin._samples = copy.copy(self._skies), copy.copy(self._samples)
        return twin

    def _history(
        self, times_s: np.ndarray, skies: tuple[Sky, ...], meter: MeterView, clear_sky: np.ndarray
    ) -> History:
        sun = sun_direction(self.site.site, times_s)
        index = self.plant.to_index(meter.power if meter.is_fresh else np.nan, clear_sky[:PAST_MIN])
        history = History(float(times_s[NOW]), skies, index, clear_sky / self.plant.rating, sun)
        return history if sun[NOW, 2] > 0 else replace(history, skies=())

    def _flags_of(self, prediction: Prediction) -> set[Flag]:
        settings, saw_sky = self.site.forecast, prediction.futures is not None
        furthest_min = max(settings.horizons_min + settings.ramp_windows_min)
        causes = {
            Flag.MODEL_FAULT: prediction.error is not None,
            Flag.BEYOND_MODEL_REACH: saw_sky and furthest_min > self.model.bundle.manifest.sampling.reach_min,
            Flag.LENS_UNCALIBRATED: saw_sky and self.site.camera.lens is None,
        }
        return {flag for flag, holds in causes.items() if holds}

    def _present(self, history: History) -> float | None:
        """Return the power that ramps start from: the latest trusted index under the present clear sky."""
        known = history.index[~np.isnan(history.index)]
        clear_sky = history.clear_sky[NOW] * self.plant.rating
        return float(self.plant.to_power(known[-1], clear_sky)) if known.size else None

    def _skip(self, time: datetime, flag: Flag, count: str) -> None:
        self._skips.setdefault(flag, Timeline()).add(to_seconds(time), flag)
        self.counts[count] += 1

    def _skips_until(self, at_s: float) -> set[Flag]:
        # Back to the previous forecast at least, so that no skip goes unflagged when forecasts are sparse.
        since_s = np.clip(self._asked_s, at_s - 60 * SKY_HISTORY_MIN, at_s - SKIP_FLAGGED_S)
        return {flag for flag, skips in self._skips.items() if skips.between(since_s, at_s)}

    def _move_on(self, at_s: float) -> None:
        """Let go of inputs that no later forecast can use. Only asking does this, never a later input."""
        self._sequence, self._asked_s = self._sequence + 1, max(at_s, self._asked_s)
        self._skies.drop_until(at_s - 60 * SKY_HISTORY_MIN)
        self._samples.drop_until(at_s - 60 * PAST_MIN)
        for skips in self._skips.values():
            skips.drop_until(at_s - 60 * SKY_HISTORY_MIN)


def _mode(camera: bool, meter: bool) -> Mode:
    if camera:
        return "camera+meter" if meter else "camera"
    return "meter" if meter else "climatology"
