"""Which of the camera's frames show the sky, and what seems wrong with the camera.

Repeated and obstructed frames are withheld from the model. A moved camera and a dirty lens are only
warned of. benchmarks/false_alarms.py counts how often each is raised on real days.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from sunahead.calibration.evidence import ROUGH_DEG
from sunahead.calibration.sun_spot import find_sun
from sunahead.config.site import Site
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.obstruction import DARK_RATIO, UPPER_SKY, ObstructionWatch, sky_levels
from sunahead.imaging.grid import GRID_PX, Sky, grid_pixels

MIN_SPACING_S = 10  # closer frames add no news of the clouds
# Below the first height a healthy camera may give black or repeated pictures; below the second, the sun's
# spot is smeared by haze and the lens's rim.
DAYLIGHT, HIGH_SUN = np.sin(np.radians([5, 15]))

REPEAT_CHANGED_SHARE = 0.015  # of the values; re-encoding or a burnt-in clock changes no more

SIGHTING_SCATTER_DEG = 2.5
SIGHTINGS, SIGHTING_EVERY_S = 10, 240
# Shares of the upper sky and of the camera's range. A dome's faint ring of reflected sun stays below these.
MARKED_SHARE, MARK_DEPTH = 0.012, 0.07
LOOKS, LOOK_EVERY_S = 10, 600


@dataclass(frozen=True, eq=False)
class CameraView:
    skies: tuple[Sky, ...]  # the usable ones, oldest first; empty when the latest of them is stale
    flags: frozenset[Flag]


class CameraWatch:
    """Looks at each frame once, when a forecast first reaches its stamp."""

    def __init__(self, site: Site) -> None:
        self._stale_s = 60 * site.forecast.camera_stale_min
        self._faults: dict[Sky, Flag | None] = {}
        self._obstruction = ObstructionWatch()
        self._warnings: list[AimWatch | DirtWatch] = [
            DirtWatch(),
            *([AimWatch()] if site.camera.lens else []),
        ]

    def inspect(self, skies: Sequence[Sky], at_s: float) -> CameraView:
        """Judge `skies`, which are in order and stamped no later than `at_s`."""
        skies = list({-sky.time_s // MIN_SPACING_S: sky for sky in skies}.values())
        self._faults = {
            sky: self._faults[sky] if sky in self._faults else self._look_at(sky, previous)
            for previous, sky in zip([None, *skies], skies, strict=False)
        }
        usable = [sky for sky, fault in self._faults.items() if fault is None]
        is_fresh = bool(usable) and at_s - usable[-1].time_s <= self._stale_s
        flags = {watch.flag for watch in self._warnings if watch.is_raised}
        if not skies or at_s - skies[-1].time_s > self._stale_s:
            flags.add(Flag.CAMERA_STALE)
        elif fault := self._faults[skies[-1]]:
            # One repeat is a hiccup of the stream.
            is_hiccup = fault == Flag.CAMERA_FROZEN and is_fresh and usable[-1] is skies[-2]
            flags |= set() if is_hiccup else {fault}
        return CameraView(tuple(usable) if is_fresh else (), frozenset(flags))

    def _look_at(self, sky: Sky, previous: Sky | None) -> Flag | None:
        if self._obstruction.is_obstructed(sky):
            return Flag.CAMERA_OBSTRUCTED if sky.sun[2] > DAYLIGHT else Flag.SUN_LOW
        if (
            previous
            and np.count_nonzero(sky.rgb != previous.rgb) < REPEAT_CHANGED_SHARE * 3 * sky.visible.sum()
        ):
            return Flag.CAMERA_FROZEN if sky.sun[2] > DAYLIGHT else Flag.SUN_LOW
        for watch in self._warnings:
            if sky.sun[2] > HIGH_SUN and sky.time_s >= watch.due_s:
                watch.look_at(sky)
        return None


class AimWatch:
    """Notices a bright spot that keeps pace with the sun, but far from the place where the lens puts it.

    Self-calibration notices smaller moves and mends them, but never sees frames that come ready rectified.
    """

    flag = Flag.CAMERA_MOVED

    def __init__(self) -> None:
        self.is_raised, self.due_s = False, -np.inf
        self._offsets_deg: deque[np.ndarray] = deque(maxlen=SIGHTINGS)

    def look_at(self, sky: Sky) -> None:
        self.due_s = sky.time_s + SIGHTING_EVERY_S
        if (spot := find_sun(sky.rgb)) is None:
            return
        self._offsets_deg.append((spot - grid_pixels(sky.sun)) * 180 / GRID_PX)
        offsets_deg = np.array(self._offsets_deg)
        typical_deg = np.median(offsets_deg, axis=0)
        agreeing = np.linalg.norm(offsets_deg - typical_deg, axis=1) < SIGHTING_SCATTER_DEG
        if np.linalg.norm(offsets_deg[-3:], axis=1).max() < ROUGH_DEG - 1:
            self.is_raised = False
        elif agreeing.sum() >= SIGHTINGS - 2 and np.linalg.norm(typical_deg) > ROUGH_DEG:
            self.is_raised = True  # lit clouds are found too, but they do not agree for half an hour


class DirtWatch:
    """Notices marks, dark or sunlit, that stay in place for an hour and a half."""

    flag = Flag.LENS_DIRTY

    def __init__(self) -> None:
        self.is_raised, self.due_s = False, -np.inf
        self._details: deque[np.ndarray] = deque(maxlen=LOOKS)
        self._ranges: deque[int] = deque(maxlen=LOOKS)

    def look_at(self, sky: Sky) -> None:
        self.due_s = sky.time_s + LOOK_EVERY_S
        levels = sky_levels(sky)
        detail = levels.astype(np.int16) - cv2.medianBlur(levels, 15)
        # A large mark does not stand out from its own middle.
        detail[levels < DARK_RATIO * np.median(levels[sky.visible])] = -255
        self._ranges.append(int(np.ptp(levels[sky.visible])))
        self._details.append(detail)
        if len(self._details) < LOOKS:
            return
        region = UPPER_SKY & (cv2.erode(sky.visible.astype(np.uint8), np.ones((7, 7), np.uint8)) > 0)
        details, depth = np.array(self._details), max(MARK_DEPTH * max(self._ranges), 1)
        light, dark = details > depth, details < -depth
        # One look may disagree, but not the latest, so that cleaning is noticed at once.
        marked = region & np.any([(side.sum(0) >= LOOKS - 1) & side[-1] for side in (light, dark)], axis=0)
        for side in (light, dark):
            marked &= ~_standing(side.mean(0) >= 0.5, region)
        self.is_raised = marked.sum() > MARKED_SHARE * region.sum() * (0.5 if self.is_raised else 1)


def _standing(marks: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Return the marks that reach into the region from outside, as a mast or a bright horizon does."""
    _, shapes = cv2.connectedComponents(marks.astype(np.uint8))
    standing = np.isin(shapes, shapes[marks & ~region])
    return cv2.dilate(standing.astype(np.uint8), np.ones((7, 7), np.uint8)) > 0
