"""Finding the sun in a picture, with no knowledge of the lens."""

import cv2
import numpy as np

# The spot is what lies within this many grey levels of the picture's brightest patch.
SPOT_DEPTH = 12
MIN_PEAK_LEVEL, MIN_GLOW_SHARE = 170, 0.6
# The area of the spot over that of the smallest circle around it. Lit cloud is ragged; the sun is round.
MIN_ROUNDNESS = 0.55
MAX_RADIUS_SHARE = 0.14  # of the picture's shorter side


def brightness(picture: np.ndarray) -> np.ndarray:
    """Return a picture's grey levels without overlaid text, specks or the black dot of a blinded sensor."""
    grey = cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY)
    grey = cv2.morphologyEx(grey, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    width = min(grey.shape) // 40 * 2 + 1
    return cv2.morphologyEx(grey, cv2.MORPH_CLOSE, np.ones((width, width), np.uint8))


def find_sun(picture: np.ndarray) -> tuple[float, float] | None:
    """Return x and y of the largest round, bright spot. It may yet be a cloud or a lamp."""
    grey = cv2.GaussianBlur(brightness(picture), (3, 3), 0)
    # The sun has a glow around it. Captions and lamps, which may be whiter, have none.
    glow = cv2.blur(grey, (min(grey.shape) // 8,) * 2)
    grey[glow < MIN_GLOW_SHARE * glow.max()] = 0
    peak = int(grey.max())
    if peak < MIN_PEAK_LEVEL:
        return None
    bright = (grey >= peak - SPOT_DEPTH).astype(np.uint8)
    outlines = cv2.findContours(bright, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]
    for outline in sorted(outlines, key=cv2.contourArea, reverse=True)[:3]:
        moments, radius = cv2.moments(outline), cv2.minEnclosingCircle(outline)[1]
        is_round = moments["m00"] > max(1, MIN_ROUNDNESS * np.pi * radius**2)
        if is_round and radius < MAX_RADIUS_SHARE * min(grey.shape):
            return moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]
    return None
