"""Finding the sun in a picture, with no knowledge of the lens or of the camera's levels."""

from dataclasses import dataclass

import cv2
import numpy as np

# Levels are shares of the picture's own range, from its darkest parts to its brightest patch.
SPOT_DEPTH = 0.05  # the spot is what lies this near the top
MIN_FALL = 0.1  # the sky around the sun is this much darker, on three sides out of four
MIN_GLOW_SHARE = 0.5  # of the brightest neighbourhood's
MIN_RANGE_LEVELS = 8  # fewer steps than this draw no outline
# The area of the spot over that of the smallest circle around it. Lit cloud is ragged; the sun is round.
MIN_ROUNDNESS = 0.55
MAX_RADIUS_SHARE, GLOW_WIDTH_SHARE = 0.14, 0.06  # of the picture's shorter side
_AROUND = np.exp(2j * np.pi * np.arange(16) / 16)


@dataclass(frozen=True)
class Spot:
    x: float
    y: float
    level: float  # its grey level, which for the sun is the camera's white
    fall: float  # how much darker its surroundings are, as a share of the picture's range


def brightness(picture: np.ndarray) -> np.ndarray:
    """Return a picture's grey levels without overlaid text, specks or the black dot of a blinded sensor."""
    grey = cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY)
    grey = cv2.morphologyEx(grey, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    width = min(grey.shape) // 40 * 2 + 1
    return cv2.morphologyEx(grey, cv2.MORPH_CLOSE, np.ones((width, width), np.uint8))


def find_sun(picture: np.ndarray) -> tuple[float, float] | None:
    """Return x and y of the largest round, bright spot. It may yet be a cloud or a lamp."""
    spot = find_spot(picture)
    return spot and (spot.x, spot.y)


def find_spot(picture: np.ndarray) -> Spot | None:
    """Return the largest round spot that is as bright as anything in the picture, and has a glow."""
    side = min(picture.shape[:2])
    grey = cv2.GaussianBlur(brightness(picture).astype(np.float32), (3, 3), 0)
    black = float(np.quantile(grey[::4, ::4], 0.02, method="lower"))
    grey -= black
    # Captions and lamps, which may be whiter than the sun, have no glow.
    glow = cv2.blur(grey, (max(side // 8, 1),) * 2)
    glowing = np.where(glow >= MIN_GLOW_SHARE * glow.max(), grey, 0)
    peak = float(glowing.max())
    if peak < MIN_RANGE_LEVELS:
        return None
    bright = (glowing >= (1 - SPOT_DEPTH) * peak).astype(np.uint8)
    outlines = cv2.findContours(bright, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]
    for outline in sorted(outlines, key=cv2.contourArea, reverse=True)[:8]:
        moments, radius = cv2.moments(outline), cv2.minEnclosingCircle(outline)[1]
        is_round = moments["m00"] > max(1, MIN_ROUNDNESS * np.pi * radius**2)
        left, top, width, height = cv2.boundingRect(outline)
        is_whole = min(left, top, grey.shape[1] - left - width, grey.shape[0] - top - height) > 0
        if not (is_round and is_whole and radius < MAX_RADIUS_SHARE * side):
            continue
        centre = complex(moments["m10"], moments["m01"]) / moments["m00"]
        ring = centre + (radius + GLOW_WIDTH_SHARE * side) * _AROUND
        rows, columns = ring.imag.clip(0, grey.shape[0] - 1), ring.real.clip(0, grey.shape[1] - 1)
        fall = 1 - np.sort(grey[rows.astype(int), columns.astype(int)])[-len(ring) // 4] / peak
        if fall > MIN_FALL:
            return Spot(centre.real, centre.imag, peak + black, float(fall))
    return None
