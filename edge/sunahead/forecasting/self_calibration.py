"""The site as the device finds it: the site file, and what frames and readings add to it."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sunahead.calibration import status
from sunahead.calibration.camera_tracker import CameraTracker
from sunahead.calibration.clock_offset import LAGS_S, LOWEST_SUN
from sunahead.calibration.plant_tracker import PlantTracker
from sunahead.calibration.state import CalibrationState
from sunahead.config.lens import Lens
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.readings import Minutes
from sunahead.forecasting.timeline import Timeline
from sunahead.imaging.grid import Sky
from sunahead.imaging.hdr import develop
from sunahead.imaging.rectify import Rectifier
from sunahead.observations import Frame, to_datetime, to_seconds
from sunahead.sampling.history import MINUTES, PAST_MIN, SKY_HISTORY_MIN
from sunahead.solar.plant import Plant
from sunahead.solar.sun import DAY_S, sun_direction

LOOK_HEIGHT_PX = 192  # of a picture whose lens is unknown: a pixel is then about a degree
KEPT_PICTURES = 120  # to be rectified again when the lens changes; earlier skies are then dropped
LOG_EVERY_S, WATCHED_MIN = 1800, 60
AFTERNOON_S = 14 * 3600  # of solar time, when a first morning and noon can show the array's orientation

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Shot:
    stamp_s: float  # on the camera's clock
    picture: np.ndarray
    is_looked_at: bool = False
    sky: Sky | None = None


class SelfCalibration:
    """Takes frames at any time, and uses each once `advance` has reached its stamp.

    `advance` is quick, and only notes which fits are due. `refit` makes them, and is best called once the
    forecast has been published. Otherwise the next `advance` does so, with the same result.
    """

    _at_s: float
    _logged_s: float
    _day: float | None
    _minutes: dict[float, float]  # today's power, by the end of each minute
    _to_review: tuple[dict[float, float], bool] | None  # such minutes, and if they are a whole day's

    def __init__(self, site: Site) -> None:
        self._given = self.site = site
        self._as_given = self._rectify = Rectifier(site)
        self._view: tuple = ()
        self._shots: Timeline[_Shot] = Timeline()
        self.restore(CalibrationState())

    @property
    def state(self) -> CalibrationState:
        return CalibrationState(
            camera=self._camera.state, plant=self._plant.state if self._plant else self._idle
        )

    def restore(self, state: CalibrationState) -> None:
        """Adopt a stored state, or the parts of it that were found under the present site file's values."""
        site, self._idle = self._given, state.plant
        self._camera = CameraTracker(site, state.camera)
        self._plant = PlantTracker(site, state.plant) if site.plant and site.forecast.learning else None
        self._forget_day()
        self._adopt()
        self._view_since_s = -math.inf

    def forget_history(self) -> None:
        self._shots = Timeline()
        self._camera.forget_frames()
        self._forget_day()

    def add_frame(self, frame: Frame) -> None:
        """Raises SunaheadError for a frame that cannot be used."""
        camera, stamp_s = self._given.camera, to_seconds(frame.time)
        picture = develop(frame, self._as_given.height_px if camera.lens else LOOK_HEIGHT_PX)
        self._as_given.check(picture)
        self._shots.add(stamp_s - camera.clock_ahead_s, _Shot(stamp_s, picture))

    def advance(self, at_s: float, skies: Timeline[Sky], minutes: Minutes, clock_is_right: bool) -> None:
        """Learn from what is stamped up to `at_s`, and put the frames up to then into `skies`."""
        self.refit()
        shots = self._shots.between(-math.inf, at_s)
        # A wrong clock must not undo a good lens. But a site without a time server needs one too.
        if at_s >= self._at_s and (clock_is_right or not self._camera.is_settled):
            self._at_s = at_s
            for shot in shots:
                if not shot.is_looked_at:
                    self._camera.look(shot.stamp_s, shot.picture)
                    shot.is_looked_at = True
            if clock_is_right:
                self._observe(at_s, minutes)
            self._adopt()
        if shots:
            self._release(at_s, shots, skies)

    def refit(self) -> None:
        """Make the fits that are due. They take up to a few seconds, and grow rare as evidence gathers."""
        try:
            self._camera.refit()
            self._review()
        except (ValueError, ArithmeticError) as error:  # degenerate evidence must not stop the forecasts
            log.warning("A fit failed, and waits for more evidence: %r", error)

    def knows_north(self, at_s: float) -> bool:
        """Return whether the skies may be shown to the model. Those that came ready rectified always may."""
        if self._camera.state.size is None and not self._shots.between(-math.inf, at_s):
            return True
        is_later = self._camera.state.estimate is not None and at_s < self._view_since_s
        return self._camera.knows_north(at_s) and not is_later

    def flags(self, at_s: float, has_skies: bool) -> set[Flag]:
        flags = set(self._remedies(at_s))
        if has_skies and self.site.camera.lens is None:
            flags.add(Flag.LENS_UNCALIBRATED)
        elif has_skies and self._camera.is_doubted(at_s):
            flags.add(Flag.CAMERA_MOVED)
        return flags

    def status(self) -> dict[str, Any]:
        """Return each value with its uncertainty and source, and the remedy for each flag, ready for JSON."""
        values = status.camera_values(self._given, self._camera) if self._camera.state.size else {}
        values |= status.plant_values(self._given, self._plant) if self._plant else {}
        return {
            "values": values,
            "remedies": {str(flag): text for flag, text in self._remedies(self._at_s).items()},
        }

    def _review(self) -> None:
        if self._to_review is None:
            return
        (minutes, is_whole_day), self._to_review = self._to_review, None
        times_s, power = np.array(sorted(minutes.items())).reshape(-1, 2).T
        if self._plant and minutes:
            self._plant.review(times_s, power, is_whole_day)
        if is_whole_day and self._camera.state.size:
            self._camera.end_day(*self._index(times_s, power))

    def _remedies(self, at_s: float) -> dict[Flag, str]:
        remedies = {
            Flag.CAMERA_MOVED: status.lens_remedy(self._given, self._camera),
            Flag.CAMERA_CLOCK_WRONG: status.clock_remedy(self._camera),
            Flag.PLANT_MISMATCH: self._plant and status.plant_remedy(self._given, self._plant, at_s),
        }
        return {flag: text for flag, text in remedies.items() if text}

    def _observe(self, at_s: float, minutes: Minutes) -> None:
        day, solar_s = divmod(at_s + self._given.site.longitude / 360 * DAY_S, DAY_S)
        if day != self._day:
            self._to_review = None if self._day is None else (self._minutes, True)
            self._day, self._minutes, self._is_afternoon = day, {}, False
        power = minutes.value  # of use where the whole plant ran freely
        known = (~np.isnan(power) & (minutes.curtailed == 0) & ~(minutes.availability < 1)).nonzero()[0]
        times_s = at_s + 60.0 * MINUTES[known]
        if at_s >= self._logged_s + LOG_EVERY_S:
            self._minutes.update(zip((times_s // 60 * 60).tolist(), power[known].tolist(), strict=True))
            self._logged_s = at_s
            if (
                solar_s > AFTERNOON_S
                and not self._is_afternoon
                and self._plant
                and self._plant.seeks_orientation
            ):
                self._to_review, self._is_afternoon = self._to_review or (dict(self._minutes), False), True
        if self._plant and known.size and known[-1] >= PAST_MIN - WATCHED_MIN:
            self._plant.watch(times_s[-WATCHED_MIN:], power[known[-WATCHED_MIN:]])

    def _index(self, times_s: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return every minute around the day's, and its clear-sky index where that tells of clouds."""
        if not len(times_s):
            return np.zeros(1), np.full(1, np.nan)
        plant, minutes_s = Plant(self.site), np.arange(times_s[0] + LAGS_S[0], times_s[-1] + LAGS_S[-1], 60)
        index, is_high = (
            np.full(len(minutes_s), np.nan),
            sun_direction(self.site.site, times_s)[:, 2] > LOWEST_SUN,
        )
        index[minutes_s.searchsorted(times_s[is_high])] = plant.to_index(power, plant.clear_sky(times_s))[
            is_high
        ]
        return minutes_s, index

    def _adopt(self) -> None:
        """Bring `site` and the rectifier up to date. `site` stays the same object while nothing changes."""
        tracker, plant = self._camera, self._plant.plant if self._plant else self._given.plant
        view = (tracker.guessed_lens, tracker.ahead_s, tracker.state.mask)
        if view == self._view and plant is self.site.plant:
            return
        self.site = self._with_camera(tracker.lenses.lens, view[1]).model_copy(update={"plant": plant})
        if view != self._view:
            self._view, self._view_since_s = view, self._at_s
            self._rectify, self._is_outdated = Rectifier(self._with_camera(*view[:2]), tracker.mask()), True

    def _release(self, at_s: float, shots: list[_Shot], skies: Timeline[Sky]) -> None:
        """Rectify the frames whose stamps, both as given and as corrected, lie at or before `at_s`."""
        if self._is_outdated and any(shot.sky for shot in shots):
            skies.drop_until(at_s)
            for shot in shots:
                shot.sky = None
        self._is_outdated, ahead_s = False, self.site.camera.clock_ahead_s
        due = [shot for shot in shots if shot.stamp_s - ahead_s <= at_s]
        for shot in due:
            if shot.sky is None and shot.stamp_s - ahead_s > at_s - 60 * SKY_HISTORY_MIN:
                shot.sky = self._sky(shot)
                skies.add(shot.sky.time_s, shot.sky)
        oldest_s = at_s - 60 * SKY_HISTORY_MIN + min(ahead_s - self._given.camera.clock_ahead_s, 0)
        if len(due) > KEPT_PICTURES:
            oldest_s = max(oldest_s, due[-KEPT_PICTURES - 1].stamp_s - self._given.camera.clock_ahead_s)
        self._shots.drop_until(oldest_s)

    def _sky(self, shot: _Shot) -> Sky:
        frame = Frame(to_datetime(shot.stamp_s), (shot.picture,))
        try:
            return self._rectify(frame)
        except SunaheadError:  # the learned mask is of a camera with other proportions
            return Rectifier(self._with_camera(self._given.camera.lens, self.site.camera.clock_ahead_s))(
                frame
            )

    def _with_camera(self, lens: Lens | None, ahead_s: float) -> Site:
        camera = self._given.camera.model_copy(update={"lens": lens, "clock_ahead_s": ahead_s})
        return self._given.model_copy(update={"camera": camera})

    def _forget_day(self) -> None:
        self._at_s = self._logged_s = -math.inf
        self._day, self._minutes, self._to_review, self._is_afternoon = None, {}, None, False
