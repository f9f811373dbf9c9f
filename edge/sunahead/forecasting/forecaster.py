"""The one object that turns frames and readings into forecasts, live, in replay and in evaluation."""

import copy
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.forecasting.availability import since_loss
from sunahead.forecasting.camera_checks import CameraWatch
from sunahead.forecasting.compose import Composer
from sunahead.forecasting.daylight import allow_for_early_stamps, forecast_daylight
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.futures import ForecastFutures
from sunahead.forecasting.inputs import Inputs
from sunahead.forecasting.learning import rolling
from sunahead.forecasting.learning.learner import Learner
from sunahead.forecasting.learning.state import parse_state
from sunahead.forecasting.message import Forecast
from sunahead.forecasting.meter_checks import UNKNOWN, fresh_minutes
from sunahead.forecasting.model import Model
from sunahead.forecasting.outcome import Draft, at_night
from sunahead.forecasting.ramps import noise_for, whole_paths
from sunahead.forecasting.readings import KEPT_MIN, VALUE, by_minute, reading_age_s, to_row
from sunahead.forecasting.repeats import without_repeats
from sunahead.forecasting.self_calibration import SelfCalibration
from sunahead.imaging.grid import Sky
from sunahead.observations import Frame, Reading, to_datetime, to_seconds
from sunahead.sampling.history import AHEAD_MIN, MINUTES, NOW, PAST_MIN, SKY_HISTORY_MIN, Futures, History
from sunahead.solar.footprint import footprint_m
from sunahead.solar.plant import Plant
from sunahead.solar.sun import sun_each_minute


@dataclass(frozen=True, eq=False)
class Outlook:
    """What lay behind a forecast."""

    history: History  # as the model was given it
    futures: Futures | None
    sky: Sky | None  # the latest frame, usable or not
    measured: np.ndarray  # [PAST_MIN] mean reading of each minute, trusted or not; NaN if unknown
    power: np.ndarray | None = None  # [AHEAD_MIN, LEVELS] the quantiles behind the message; None at night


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
        self.calibration, self.composer = SelfCalibration(site), Composer(site, self.plant)
        self._nominal, self._plant_settings = self.plant, site.plant
        self._learner = Learner(site, self.plant)
        self.forget_history()

    def add_frame(self, frame: Frame) -> bool:
        """Take a frame. One that cannot be used is counted and flagged, and gives False."""
        time_s = to_seconds(frame.time) - self.site.camera.clock_ahead_s
        try:
            self.calibration.add_frame(frame)
        except SunaheadError as error:
            self.frame_error = str(error)
            self.skip_frame(to_datetime(time_s))
            return False
        self.counts["frames"] += 1
        return True

    def add_sky(self, sky: Sky) -> None:
        """Take a frame that is already rectified."""
        self.inputs.skies.add(sky.time_s, sky)
        self.counts["frames"] += 1

    def add_reading(self, reading: Reading) -> bool:
        """Take a reading. NaN or an impossible value is counted and flagged, and gives False.

        What is sound in such a reading is used all the same, such as a pyranometer beside a lost meter.
        """
        row, is_sound = to_row(reading, self._nominal)
        has_value = not math.isnan(row[VALUE])
        if has_value or (reading.availability, reading.irradiance, reading.reference) != (None, None, None):
            self.inputs.readings.add(row)
        if not is_sound:
            self.skip_reading(reading.time)
        self.counts["readings"] += has_value
        return has_value

    def skip_frame(self, time: datetime, flag: Flag = Flag.FRAME_SKIPPED) -> None:
        """Record that a frame was lost at `time`, on the meter's clock."""
        self.inputs.skip(to_seconds(time), flag)
        self.counts["frames_skipped"] += 1

    def skip_reading(self, time: datetime) -> None:
        self.inputs.skip(to_seconds(time), Flag.READING_SKIPPED)
        self.counts["readings_skipped"] += 1

    def forecast(self, at: datetime, flags: Iterable[str] = ()) -> Forecast:
        """Return the forecast issued at `at`, with any `flags` from outside added to its own."""
        return self.composer.message(self.draft(at, flags))

    def draft(self, at: datetime, flags: Iterable[str] = ()) -> Draft:
        """Do all of `forecast` but put it into a message, which later forecasts do not depend on."""
        at_s, settings, calibration = to_seconds(at), self.site.forecast, self.calibration
        raised = set(flags) | self.inputs.skips_until(at_s)
        rows = without_repeats(self.inputs.readings.between(at_s - 60 * KEPT_MIN, at_s))
        minutes, fresh_min = by_minute(rows, at_s), fresh_minutes(rows, settings.meter_stale_min)
        clock_is_right = Flag.CLOCK_UNSYNCHRONISED not in raised
        calibration.advance(at_s, self.inputs.skies, minutes, clock_is_right)
        self._follow_plant()
        learner, watch = self._learner, self._watch
        if at_s < self.inputs.asked_s:  # what they know by now lies in this forecast's future
            learner, watch = Learner(calibration.site, self.plant), CameraWatch(self.site)
        skies = self.inputs.skies.between(at_s - 60 * SKY_HISTORY_MIN, at_s)
        camera, unclipped = watch.inspect(skies, at_s), learner.unclipped(at_s + 60.0 * MINUTES)

        if unclipped[NOW + 1 :].any():
            left = since_loss(rows, at_s, self.plant)
            judged = minutes if left is rows else by_minute(left, at_s)
            meter = learner.inspect_meter(at_s, judged, unclipped[:PAST_MIN], fresh_min, clock_is_right)
            self.just_scored = learner.settle(at_s, meter)
            usable = camera.skies if camera.skies and calibration.knows_north(at_s) else ()
            history = self._history(at_s, usable, meter.available if meter.is_fresh else None, unclipped)
            outcome = forecast_daylight(history, meter, self.plant, self.model, learner, settings, self._seed)
            outcome = allow_for_early_stamps(outcome, reading_age_s(rows, at_s), self.plant)
            raised |= meter.flags | outcome.flags | calibration.flags(at_s, has_skies=bool(camera.skies))
            raised |= camera.flags if history.sun[NOW, 2] > 0 else {Flag.SUN_LOW}
        else:
            history, self.just_scored = self._history(at_s, (), None, unclipped), []
            outcome = at_night(minutes, fresh_min, self.model.label)

        self.latest = Outlook(
            history, outcome.futures, skies[-1] if skies else None, minutes.value, outcome.power
        )
        self.model_error, self._sequence = outcome.error, self._sequence + 1
        self.inputs.move_on(at_s)
        return Draft(
            sequence=self._sequence,
            issued_s=at_s,
            seed=self._seed,
            mode=outcome.mode,
            flags=tuple(sorted(map(str, raised))),
            label=outcome.label,
            present=outcome.present,
            availability=outcome.availability,
            limit=self.plant.limit,
            clear_sky=history.clear_sky[NOW + 1 :] * (self.plant.rating * outcome.availability),
            measured=minutes.value[-AHEAD_MIN:],
            power=outcome.power,
            sampled=None if outcome.futures is None else outcome.futures.paths,
            is_doubtful=outcome.is_doubtful,
        )

    def futures(self) -> ForecastFutures | None:
        """Return the latest forecast's futures, or None if it sampled none, as without a usable frame."""
        latest = self.latest
        if latest is None or latest.power is None or latest.futures is None or latest.futures.paths is None:
            return None
        power = whole_paths(
            latest.power, latest.futures.paths, noise_for(self._seed, latest.history.issued_s)
        )
        return ForecastFutures(np.ascontiguousarray(power), latest.futures)

    def scores(self) -> dict[str, Any]:
        """Return CRPS, its skill and the 90 % interval's coverage over the last week, ready for JSON."""
        return rolling.summarise(self._learner.state, self.latest.history.issued_s if self.latest else 0)

    def dump_state(self) -> bytes:
        """Return all that has been learned, for `load_state` after a restart."""
        self._learner.state.calibration = self.calibration.state
        return self._learner.state.model_dump_json().encode()

    def load_state(self, content: bytes) -> None:
        """Adopt what `dump_state` gave. Damaged or too new content raises and changes nothing."""
        state = parse_state(content)
        self.calibration.restore(state.calibration)
        self._follow_plant()
        self._learner.restore(state)

    def forget_history(self) -> None:
        """Drop all inputs, as their stamps mean nothing after a step of the clock. Learning is kept."""
        self.inputs, self._watch = Inputs(), CameraWatch(self.site)
        self._learner.forget_waiting()
        self.calibration.forget_history()

    def fork(self, model: Model) -> "Forecaster":
        """Return a forecaster that goes on from this one's inputs and learning, with another model."""
        twin = Forecaster(self.site, model, seed=self._seed)
        twin.load_state(self.dump_state())
        twin.inputs, twin.calibration = self.inputs.fork(), copy.deepcopy(self.calibration)
        return twin

    def _follow_plant(self) -> None:
        """Take up the orientation and the AC limit that self-calibration has found."""
        site, before = self.calibration.site, self._plant_settings
        if site.plant is None or before is None or site.plant is before:
            return
        self.plant, self._plant_settings = Plant(site), site.plant
        self._learner.use_plant(site, self.plant)
        if site.plant != before.model_copy(update={"ac_limit_kw": site.plant.ac_limit_kw}):
            self._learner.restart_curve()

    def _history(
        self, at_s: float, skies: tuple[Sky, ...], power: np.ndarray | None, unclipped: np.ndarray
    ) -> History:
        plant, sun = self.plant, sun_each_minute(self.site.site, at_s + 60.0 * MINUTES)
        clear_sky = np.minimum(unclipped, plant.limit)
        return History(
            issued_s=at_s,
            skies=skies if sun[NOW, 2] > 0 else (),
            index=UNKNOWN if power is None else plant.to_index(power, clear_sky[:PAST_MIN]),
            clear_sky=clear_sky / plant.rating,
            sun=sun,
            unclipped=unclipped / plant.rating,
            ceiling=plant.limit / plant.rating,
            footprint_m=footprint_m(self.site),
        )
