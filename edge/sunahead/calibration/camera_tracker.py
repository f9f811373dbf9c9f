"""Calibrating a camera from its own frames as they come: lens, mask and clock."""

import base64
import binascii
from collections import deque

import cv2
import numpy as np

from sunahead.calibration.clock_hours import HOUR_S
from sunahead.calibration.clock_offset import (
    CLOCK_ERROR_S,
    MAX_FRAMES_A_DAY,
    best_lag,
    match_lags,
    sunshine_levels,
)
from sunahead.calibration.disc import find_disc
from sunahead.calibration.evidence import HIGH_SUN, MOVED_DEG
from sunahead.calibration.lens_prior import LensPrior, prior_from_disc
from sunahead.calibration.lens_tracker import LensTracker
from sunahead.calibration.mask import find_sky, hidden_share
from sunahead.calibration.state import MAX_MASK_BYTES, CameraState, digest
from sunahead.calibration.sun_spot import find_spot
from sunahead.config.lens import Lens
from sunahead.config.site import Site
from sunahead.imaging.rectify import MASK_ASPECT_TOLERANCE
from sunahead.solar.sun import DAY_S, sun_direction

EAGER_LOOK_S, CALM_LOOK_S = 55, 235  # between looks for the sun, while north is in question and otherwise
TRUSTED_FOR_S = (
    3 * DAY_S
)  # after a confirmed sighting, a spot at night is the moon and no sign of a wrong clock
DOUBTED_FOR_S = HOUR_S
OTHER_SHAPE_LOOKS = 5  # so many pictures of other proportions in a row are another camera
PICTURES, PICTURE_EVERY_S, RIM_PICTURES = 32, 1200, 8
MASK_PICTURES = 12  # four hours, in which the sun's glare moves on and clouds pass
MASK_WAITS_DAYS = (0.5, 0.5, 1.5, 3.5, 6.5)  # after the first mask, the second, and so on
MAX_HIDDEN_SHARE = 0.2  # of the sky above 20 degrees; a mask that hides more is more likely wrong than right
# A shadow reaches the array some tens of seconds before or after the camera, so less is no clock error.
CLOCK_STEP_S = 90


def without_provisional_lens(site: Site) -> Site:
    """A provisional lens in the site file is only where the search starts."""
    if site.camera.lens is None or site.camera.lens.uncertainty_deg is None:
        return site
    return site.model_copy(update={"camera": site.camera.model_copy(update={"lens": None})})


class CameraTracker:
    """`look` is quick, and `refit` does the work that it has made due."""

    _seen_s: float
    _looked_s: float
    _rim: LensPrior | None

    def __init__(self, site: Site, state: CameraState | None = None) -> None:
        camera, self._site = site.camera, without_provisional_lens(site)
        lens = camera.lens and camera.lens.model_dump(exclude_defaults=True)
        self._settings = digest(site.site.latitude, site.site.longitude, lens, camera.clock_ahead_s)
        self._start(state if state and state.settings == self._settings else None)
        if camera.lens and camera.lens.uncertainty_deg is not None and self.state.estimate is None:
            self.lenses.start_from(camera.lens)

    @property
    def state(self) -> CameraState:
        return self.lenses.state

    @property
    def clock_error_s(self) -> float:
        """How far the stamps are ahead of what the site file allows for."""
        return self.lenses.ahead_s - self._site.camera.clock_ahead_s

    @property
    def ahead_s(self) -> float:
        """The offset in use. The device's own stamps are the meter's too, so they are never shifted."""
        camera = self._site.camera
        is_overruled = camera.clock_ahead_s != 0 and abs(self.clock_error_s) < HOUR_S / 2
        return camera.clock_ahead_s if is_overruled or self.lenses.is_device_stamped else self.lenses.ahead_s

    @property
    def guessed_lens(self) -> Lens | None:
        """The lens in use or, until north is known, one that has the rim in its place."""
        return self.lenses.lens or (self.state.prior.lens if self.state.prior else None)

    @property
    def is_settled(self) -> bool:
        return self.lenses.lens is not None and not (
            self.state.estimate and self.state.estimate.is_provisional
        )

    def knows_north(self, at_s: float) -> bool:
        is_misplaced = self.lenses.is_device_stamped and abs(self.clock_error_s) >= HOUR_S / 2
        return self.lenses.lens is not None and not self.is_doubted(at_s) and not is_misplaced

    def is_doubted(self, at_s: float) -> bool:
        """Return whether the sun was lately seen far from its place, and no new lens explains that yet."""
        stamp_s = at_s + self._site.camera.clock_ahead_s
        return self.lenses.is_doubted and stamp_s - self.state.sightings[-1][0] < DOUBTED_FOR_S

    def mask(self) -> np.ndarray | None:
        """Return the learned mask, [height, width] uint8 with 255 for sky, unless the site file has one."""
        if self._site.camera.mask or not self.state.mask:
            return None
        try:
            return cv2.imdecode(
                np.frombuffer(base64.b64decode(self.state.mask), np.uint8), cv2.IMREAD_GRAYSCALE
            )
        except (binascii.Error, ValueError, cv2.error):  # a damaged state; the next mask replaces it
            return None

    def look(self, stamp_s: float, picture: np.ndarray) -> None:
        """Take a developed picture with the camera's own stamp. Stamps out of order are passed over."""
        if stamp_s < self._seen_s + EAGER_LOOK_S:
            return
        self._seen_s = stamp_s
        if (sized := self._sized(picture)) is None:
            return
        state, lenses = self.state, self.lenses
        sun = sun_direction(self._site.site, stamp_s - lenses.ahead_s)
        is_trusted = state.confirmed_s is not None and stamp_s - state.confirmed_s < TRUSTED_FOR_S
        if sun[2] < 0 and is_trusted:
            return
        can_drift = sun[2] > HIGH_SUN and not lenses.is_device_stamped
        if can_drift and lenses.lens and (levels := sunshine_levels(sized, lenses.lens, sun)):
            self._sunshine.append([stamp_s, *levels])
        is_calm = is_trusted and self.is_settled and not lenses.has_strays
        if stamp_s < self._looked_s + (CALM_LOOK_S if is_calm or sun[2] < 0 else EAGER_LOOK_S):
            return
        self._looked_s, self._latest = stamp_s, sized
        if spot := find_spot(sized):
            lenses.add(stamp_s, spot)
        if sun[2] > HIGH_SUN and (not self._pictures or stamp_s >= self._pictures[-1][0] + PICTURE_EVERY_S):
            self._pictures.append((stamp_s, sized))
            self._rim = None

    def refit(self) -> None:
        if self.lenses.lens is None and self._pictures:
            self.state.prior = self._rim_prior()
        if self.lenses.is_due:
            self.lenses.refit(self._rim_prior)

    def end_day(self, minutes_s: np.ndarray, index: np.ndarray) -> None:
        """Match the day's frames to the clear-sky index of its minutes, and renew the mask."""
        lenses, sunshine = self.lenses, np.array(self._sunshine).reshape(-1, 5)
        self._sunshine.clear()
        # A mean over the minute before a stamp belongs to the middle of that minute.
        if found := best_lag(match_lags(sunshine - [lenses.ahead_s, 0, 0, 0, 0], minutes_s - 30, index)):
            self.state.clock_matched_s = float(sunshine[-1, 0])
            if abs(found[0]) > CLOCK_STEP_S:
                is_as_given = abs(self.clock_error_s + found[0]) <= CLOCK_STEP_S
                lenses.set_clock(
                    None if is_as_given else lenses.ahead_s + found[0], CLOCK_ERROR_S, sunshine[0, 0]
                )
                self.state.unfitted, lenses.is_due = len(self.state.sightings), True
                self.refit()
        if self._site.camera.mask is None and self._seen_s >= self.state.mask_due_s:
            self._renew_mask()

    def forget_frames(self) -> None:
        self._seen_s = self._looked_s = -np.inf
        self._pictures: deque[tuple[float, np.ndarray]] = deque(maxlen=PICTURES)
        self._sunshine: deque[list[float]] = deque(maxlen=MAX_FRAMES_A_DAY)

    def _start(self, state: CameraState | None) -> None:
        self.lenses = LensTracker(self._site, state or CameraState(settings=self._settings))
        self._other_shapes, self._latest = 0, np.empty(0)
        self._rim = None
        self.forget_frames()

    def _sized(self, picture: np.ndarray) -> np.ndarray | None:
        """Return the picture at the size of the earlier ones, or None if it has other proportions."""
        size = (picture.shape[1], picture.shape[0])
        usual = self.state.size = self.state.size or size
        if abs(size[0] * usual[1] / (size[1] * usual[0]) - 1) <= MASK_ASPECT_TOLERANCE:
            self._other_shapes = 0
            return picture if size == usual else cv2.resize(picture, usual, interpolation=cv2.INTER_AREA)
        self._other_shapes += 1
        if self._other_shapes >= OTHER_SHAPE_LOOKS:
            self._start(None)
        return None

    def _rim_prior(self) -> LensPrior:
        assert self.state.size is not None
        pictures = [picture for _, picture in self._pictures][-RIM_PICTURES:]
        if self.state.prior and not self.state.prior.is_proven and self.state.estimate and len(pictures) < 3:
            return self.state.prior  # after a restart, the stored one has seen more
        self._rim = self._rim or prior_from_disc(find_disc([*pictures, self._latest]), self.state.size)
        return self._rim

    def _renew_mask(self) -> None:
        state, lens, seen = self.state, self.lenses.lens, self.lenses.sightings()
        pictures = [picture for stamp_s, picture in self._pictures if stamp_s >= state.since_s]
        if lens is None or len(pictures) < MASK_PICTURES:
            return
        seen = seen[(seen.stamps_s >= state.since_s) & (seen.misses_deg(lens) < MOVED_DEG)]
        if len(seen) < MASK_PICTURES:
            return
        sky = find_sky(pictures, seen.pixels)
        png = cv2.imencode(".png", sky.astype(np.uint8) * 255, [cv2.IMWRITE_PNG_BILEVEL, 1])[1]
        text = base64.b64encode(png.tobytes()).decode()
        if hidden_share(sky, lens, 20) <= MAX_HIDDEN_SHARE and len(text) <= MAX_MASK_BYTES:
            state.mask = text
        state.mask_due_s = (
            self._seen_s + DAY_S * MASK_WAITS_DAYS[min(state.masks_made, len(MASK_WAITS_DAYS) - 1)]
        )
        state.masks_made += 1
