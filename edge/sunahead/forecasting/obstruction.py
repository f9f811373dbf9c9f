"""Whether a frame shows the sky. Levels are judged against the frame's own range and the frames before it."""

from collections import deque

import cv2
import numpy as np

from sunahead.imaging.grid import GRID_DIRECTIONS, GRID_PX, Sky

UPPER_SKY = GRID_DIRECTIONS[..., 2] > np.sin(np.radians(20))  # above most skylines, masked or not
DARK_RATIO = 0.25  # of the level of the frame's bright parts
COVERED_SHARE = 0.35  # of the upper sky
# A cover has an edge: it is this many times darker than the dimmer parts beside it. Glare fades gradually.
COVER_STEP, PLAIN_COVER_STEP = 3.0, 10.0
# A contrasty camera shows such steps among clouds too. But those have a ragged outline or a soft one, and do
# not come at once. A cover's is no longer than this, and the level changes by this factor across it.
COVER_OUTLINE_PX, COVER_SHARPNESS = 2 * GRID_PX, 2.0
# Blue over red. Between sunlit clouds a clear sky can be as dark as a cover, but it is far bluer than they.
CLEAR_SKY_BLUENESS = 1.5
BLOCK_PX = 8  # noise averages out over such a block; fog and vignetting do not
ROUNDING_LEVELS = 0.5  # blocks that differ by less show nothing but the rounding to whole levels
# Shares of the dimmest and the flattest of the last frames. Weather does not fall so far at one step.
SUDDEN_DIMMING, SUDDEN_FLATTENING = 0.2, 0.1
SUDDEN_SHADE = 0.5  # likewise, of the level of their dark parts
EVEN_SHARE = 0.15  # of its fall, by which a cover's level varies
REMEMBERED_FRAMES, REMEMBERED_S = 8, 8 * 3600  # so that a changed exposure is accepted by the next day
GAP_S = 1200  # without frames; across a longer gap, nothing is sudden


class ObstructionWatch:
    """Notices a frame that is blank, largely covered, or suddenly far dimmer or flatter than the last."""

    def __init__(self) -> None:
        self._open: deque[tuple[float, float, float, float]] = deque(maxlen=REMEMBERED_FRAMES)
        self._seen_s = -np.inf

    def is_obstructed(self, sky: Sky) -> bool:
        levels = sky_levels(sky)
        bright, contrast = _quantile(levels, sky.visible, 0.9), _contrast(levels, sky.visible)
        if abs(sky.time_s - self._seen_s) > GAP_S:
            self._open.clear()
        self._seen_s = sky.time_s
        before = [ranges for time_s, *ranges in self._open if abs(sky.time_s - time_s) < REMEMBERED_S]
        dimmest, flattest, darkest = np.min(before, axis=0) if before else (0, 0, 0)
        if (
            contrast < max(ROUNDING_LEVELS, SUDDEN_FLATTENING * flattest)
            or bright < SUDDEN_DIMMING * dimmest
            or _is_partly_covered(sky, levels, bright, darkest)
            or _has_fallen_to_black(sky, levels, darkest)
        ):
            return True
        self._open.append((sky.time_s, bright, contrast, _quantile(levels, sky.visible & UPPER_SKY, 0.2)))
        return False


def sky_levels(sky: Sky) -> np.ndarray:
    """Return the brightest channel, in which a deep blue sky is not dark."""
    red, green, blue = cv2.split(sky.rgb)
    return cv2.max(cv2.max(red, green), blue)


def _quantile(levels: np.ndarray, region: np.ndarray, share: float) -> int:
    counts = cv2.calcHist([levels], [0], region.astype(np.uint8), [256], [0, 256]).cumsum()
    return int(np.searchsorted(counts, share * counts[-1]))


def _contrast(levels: np.ndarray, visible: np.ndarray) -> float:
    """Return the standard deviation of the blocks' mean levels."""
    size = (GRID_PX // BLOCK_PX,) * 2
    means, seen = (
        cv2.resize(each.astype(np.float32), size, interpolation=cv2.INTER_AREA) for each in (levels, visible)
    )
    whole = seen == seen.max()
    return float(means[whole].std())


def _is_partly_covered(sky: Sky, levels: np.ndarray, bright: float, darkest: float) -> bool:
    """`darkest` is the level of the dark parts of the frames before."""
    upper = sky.visible & UPPER_SKY
    dark = upper & (levels < DARK_RATIO * bright)
    if np.count_nonzero(dark) <= COVERED_SHARE * np.count_nonzero(upper):
        return False
    lit = sky.visible & (levels >= DARK_RATIO * bright)
    shade = _quantile(levels, dark, 0.5) + ROUNDING_LEVELS
    if (step := _quantile(levels, lit, 0.25) / shade) <= COVER_STEP:
        return False
    if shade < SUDDEN_SHADE * darkest:
        return True
    is_sky_blue = _blueness(sky.rgb[dark]) >= CLEAR_SKY_BLUENESS * _blueness(sky.rgb[lit])
    cover = levels < shade * step ** (2 / 3)  # without the dark clouds beside it
    return not is_sky_blue and (
        step > PLAIN_COVER_STEP or _has_clean_outline(levels, upper & cover, sky.visible & ~cover)
    )


def _has_fallen_to_black(sky: Sky, levels: np.ndarray, darkest: float) -> bool:
    """Notice a cover where the camera's black is a grey: one even level, far below any in the last frames."""
    upper = sky.visible & UPPER_SKY
    black, shade, rest = (_quantile(levels, upper, share) for share in (0.02, COVERED_SHARE, 0.8))
    if shade - black + ROUNDING_LEVELS > EVEN_SHARE * (darkest - black) or rest < darkest:
        return False
    cover = levels < (black + darkest) / 2
    return _has_clean_outline(
        np.maximum(levels, black) - np.uint8(black), upper & cover, sky.visible & ~cover
    )


def _has_clean_outline(levels: np.ndarray, dark: np.ndarray, lit: np.ndarray) -> bool:
    outline = dark & (cv2.dilate(lit.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0)
    if not 0 < np.count_nonzero(outline) < COVER_OUTLINE_PX:
        return False
    highest, lowest = (each(levels, np.ones((5, 5), np.uint8))[outline] for each in (cv2.dilate, cv2.erode))
    return bool(np.median(highest / (lowest + 1.0)) > COVER_SHARPNESS)


def _blueness(colours: np.ndarray) -> float:
    red, _, blue = colours.mean(0) + 1
    return float(blue / red)
