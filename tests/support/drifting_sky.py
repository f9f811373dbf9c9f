"""Skies whose clouds move exactly as told."""

import cv2
import numpy as np

from sunahead.imaging.grid import GRID_DIRECTIONS, Sky
from sunahead.sampling.history import MINUTES, PAST_MIN, History
from sunahead.sampling.plane import to_plane
from sunahead.solar.sun import direction_of

SUN = direction_of(25, 160)
VISIBLE = GRID_DIRECTIONS[..., 2] > 0.1
_PATTERN = cv2.GaussianBlur(np.random.default_rng(0).standard_normal((512, 512), np.float32), (0, 0), 4)


def random_clouds(points):
    pixels = (points * 30 % 512).astype(np.float32)
    return np.clip(20 * cv2.remap(_PATTERN, pixels, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP), 0, 1)


def drifting_skies(velocity, minutes, clouds=random_clouds):
    """`clouds` gives the opacity at points of the sky plane at minute 0."""
    skies = []
    for minute in minutes:
        opacity = clouds(to_plane(GRID_DIRECTIONS) - np.multiply(velocity, minute))[..., None]
        rgb = ((1 - opacity) * [70, 105, 150] + opacity * 185) * VISIBLE[..., None]
        skies.append(Sky(60.0 * minute, rgb.astype(np.uint8), VISIBLE, SUN))
    return tuple(skies)


def history_of(skies, age_min=0):
    """A sunny two hours under a sun that stands still."""
    clear_sky, sun = np.full(len(MINUTES), 0.75), np.tile(SUN, (len(MINUTES), 1))
    return History(skies[-1].time_s + 60 * age_min, skies, np.ones(PAST_MIN), clear_sky, sun)
