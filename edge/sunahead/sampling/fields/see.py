"""See: take the camera out of a frame, using its own recent frames, so that one network can read any sky.

All is in logarithms of the pixel values. There exposure and white level are one offset and a colour cast is
another, and both are measured and removed. What stands still is averaged over time and shown to the network
beside the frame.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from sunahead.imaging.grid import Sky
from sunahead.sampling.fields.grid import FIELD_DIRECTIONS, FIELD_PX, halved

FEATURES = 17
BACKGROUND_S = 1500  # what stays this long is the camera's, not the sky's
FLOOR_SHARE = 0.04  # of the sky's median level; added before the logarithm, to quieten dark pixels
NEUTRAL_PERCENTILE = 95  # the whitest part of a sky is cloud or the sun's aureole, and so has no colour
CLEAR_SKY_DRIFT_PER_S = 7e-5  # in whiteness; lets the bluest value that a pixel has shown follow the sun
DETAIL_PX = 19  # on the sky grid; anything broader may be the sun's glow
FAINT_DETAIL = 0.01  # about one grey level
_INNER = FIELD_DIRECTIONS[..., 2] > 0.25  # above the skyline and the haze


@dataclass(frozen=True, eq=False)
class View:
    """A frame, and what was known of the camera by then. Fields are [FIELD_PX, FIELD_PX, ...]."""

    sky: Sky
    tones: np.ndarray  # [..., 2] whiteness, log(red / blue), and log brightness over the sky's median
    level: float  # that median, in pixel values
    neutral: float  # the whiteness of a grey cloud
    white: float  # the highest pixel value of late
    detail: np.ndarray  # [GRID_PX, GRID_PX] fine structure
    still: np.ndarray  # its mean over time: dirt, reflections, the skyline
    background: np.ndarray  # [..., 3] the mean tones, and the mean size of the detail that moves
    bluest: np.ndarray  # how clear sky looks in each pixel
    watched_s: float  # the time that those means span
    features: np.ndarray  # [FEATURES, FIELD_PX, FIELD_PX] for the graph `see`


def view_of(sky: Sky, before: View | None) -> View:
    visible = sky.visible.astype(np.float32)
    share = halved(visible)
    small = halved(sky.rgb).astype(np.float32) / np.maximum(share, 0.25)[..., None]
    inner = _INNER & (share == 1) if (_INNER & (share == 1)).any() else share > 0
    level = max(float(np.median(small[inner][:, 0] + small[inner][:, 2])) / 2, 1)
    red, _, blue = cv2.split(np.log(small / level + FLOOR_SHARE))
    tones = cv2.merge([red - blue, (red + blue) / 2])
    neutral, white = float(np.percentile(tones[inner, 0], NEUTRAL_PERCENTILE)), float(small[inner].max()) + 1
    detail, gap_s = _detail(sky, visible, level), 0.0 if before is None else sky.time_s - before.sky.time_s

    if before is None:
        still, bluest, watched_s, change = detail, tones[..., 0], 0.0, np.zeros_like(share)
        background = earlier = np.dstack([tones, np.zeros_like(share)])
        moving = np.zeros_like(share)
    else:
        watched_s, earlier = min(before.watched_s + gap_s, BACKGROUND_S), before.background
        weight = np.float32(gap_s / (watched_s + gap_s))
        moving = halved(np.abs(detail - before.still))
        still = before.still + weight * (detail - before.still)
        background = earlier + weight * (np.dstack([tones, moving]) - earlier)
        bluest = np.minimum(before.bluest + np.float32(CLEAR_SKY_DRIFT_PER_S * gap_s), tones[..., 0])
        neutral = before.neutral + min(3 * float(weight), 1) * (neutral - before.neutral)
        white = max(white, before.white * (1 - 0.1 * float(weight)))
        change = halved(np.abs(detail - before.detail))

    from_sun = sun_angles(sky.sun)
    planes = [
        *(3 * (each - neutral) + 1 for each in (tones[..., 0], earlier[..., 0], bluest)),
        *(2 * np.tanh(each) for each in (tones[..., 1], earlier[..., 1])),
        np.tanh(10 * (tones[..., 0] - earlier[..., 0])),
        *(
            np.log1p(each / FAINT_DETAIL) - 1
            for each in (moving, change, background[..., 2], halved(np.abs(still)))
        ),
        2 * (np.maximum(np.maximum(small[..., 0], small[..., 1]), small[..., 2]) / white) ** 4,
        3 * np.exp(-from_sun / 0.15),
        1.5 * from_sun - 1.5,
        2 * FIELD_DIRECTIONS[..., 2] - 1,
        np.full_like(share, np.sqrt(watched_s / BACKGROUND_S) * 2 - 1),
        np.full_like(share, 2 * sky.sun[2] - 1),
        np.ones_like(share),
    ]
    features = np.array(planes, np.float32).clip(-5, 5) * (share > 0.5)
    return View(sky, tones, level, neutral, white, detail, still, background, bluest, watched_s, features)


def sun_angles(sun: np.ndarray) -> np.ndarray:
    """Return each field pixel's angle to the sun, in radians."""
    cosines = FIELD_DIRECTIONS.reshape(-1, 3) @ sun.astype(np.float32)
    return np.arccos(cosines.clip(-1, 1)).reshape(FIELD_PX, FIELD_PX)


def _detail(sky: Sky, visible: np.ndarray, level: float) -> np.ndarray:
    """Cloud is both brighter and whiter than sky, so red counts for it and blue half as much against."""
    logarithms = cv2.LUT(sky.rgb, np.log(np.arange(256) / level + FLOOR_SHARE).astype(np.float32))
    cloudy, box = cv2.transform(logarithms, np.array([[1, 0, -0.5]])) * visible, (DETAIL_PX, DETAIL_PX)
    broad = cv2.blur(cloudy, box) / np.maximum(cv2.blur(visible, box), 0.01)
    return (cloudy - broad) * cv2.erode(visible, np.ones((3, 3), np.uint8))
