"""Which of the camera's frames show the sky, and what seems wrong with the camera."""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import cv2
import numpy as np

from sunahead.forecasting.flags import Flag
from sunahead.imaging.grid import Sky

MIN_SPACING_S = 20  # closer frames add no news of the clouds
# With the sun lower than this a healthy camera may give black or repeated pictures.
DAYLIGHT = np.sin(np.radians(5))


@dataclass(frozen=True, eq=False)
class CameraView:
    skies: tuple[Sky, ...]  # the usable ones, oldest first; empty when the latest of them is stale
    flags: frozenset[Flag]


class CameraWatch:
    """Looks at each frame once, when a forecast first reaches its stamp."""

    def __init__(self, stale_min: int) -> None:
        self._stale_s = 60 * stale_min
        self._faults: WeakKeyDictionary[Sky, Flag | None] = WeakKeyDictionary()

    def inspect(self, skies: Sequence[Sky], at_s: float) -> CameraView:
        """Judge `skies`, which are in order and stamped no later than `at_s`."""
        skies = list({-sky.time_s // MIN_SPACING_S: sky for sky in skies}.values())
        for previous, sky in zip([None, *skies], skies, strict=False):
            if sky not in self._faults:
                self._faults[sky] = _fault_of(sky, previous)
        usable = [sky for sky in skies if self._faults[sky] is None]
        flags = set()
        if not skies or at_s - skies[-1].time_s > self._stale_s:
            flags.add(Flag.CAMERA_STALE)
        elif fault := self._faults[skies[-1]]:
            flags.add(fault)
        is_fresh = bool(usable) and at_s - usable[-1].time_s <= self._stale_s
        return CameraView(tuple(usable) if is_fresh else (), frozenset(flags))


def _fault_of(sky: Sky, previous: Sky | None) -> Flag | None:
    if previous is not None and cv2.norm(sky.rgb, previous.rgb, cv2.NORM_INF) == 0:
        return Flag.CAMERA_FROZEN if sky.sun[2] > DAYLIGHT else Flag.SUN_LOW
    return None
