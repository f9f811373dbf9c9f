"""Finding the sun in a picture, with no knowledge of the lens or of the camera's levels."""

from dataclasses import dataclass

import cv2
import numpy as np

# Levels are shares of the picture's own range, from its darkest parts to its brightest patch.
SPOT_DEPTH = 0.05  # the spot is what lies this near the top
MIN_FALL = 0.1  # the sky around the sun is this much darker, on three sides out of four
MIN_GLOW_SHARE = 0.5  # of the brightest neighbourhood's
MIN_RANGE_LEVELS = 8  # fewer steps than this draw no outline
# The area of the largest circle within the spot over the spot's. Lit cloud is ragged; the sun is round.
MIN_ROUNDNESS = 0.5
RIVAL_SHARE = 0.6  # of the spot's radius; with another so large, neither need be the sun
MAX_RADIUS_SHARE, GLOW_WIDTH_SHARE = 0.14, 0.06  # of the picture's shorter side
# A caption is at least so many times as wide as high. Right beside it the level falls below this share.
CAPTION_WIDTHS, CAPTION_LEVEL = 2, 0.85
_AROUND = np.exp(2j * np.pi * np.arange(16) / 16)


@dataclass(frozen=True)
class Spot:
    x: float
    y: float
    level: float  # its grey level, which for the sun is the camera's white
    fall: float  # how much darker its surroundings are, as a share of the picture's range


def brightness(picture: np.ndarray) -> np.ndarray:
    """Return a picture's grey levels without overlaid text, specks or the black dot of a blinded sensor."""
    grey = _without_captions(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY))
    grey = cv2.morphologyEx(grey, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    width = min(grey.shape) // 40 * 2 + 1
    return cv2.morphologyEx(grey, cv2.MORPH_CLOSE, np.ones((width, width), np.uint8))


def _without_captions(grey: np.ndarray) -> np.ndarray:
    """Paint over bold writing and its label, which may be whiter than the sun. Glare has no sharp edge."""
    black, white = cv2.minMaxLoc(grey)[:2]
    level = black + CAPTION_LEVEL * (white - black)
    gap = min(grey.shape) // 32 * 2  # between words
    lines = cv2.dilate((grey > level).astype(np.uint8), np.ones((5, gap + 1), np.uint8))
    for outline in cv2.findContours(lines, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
        x, y, width, height = cv2.boundingRect(outline)
        box = grey[y : y + height, x : x + width]
        if width - gap > CAPTION_WIDTHS * height:
            rim = min(np.median(box[0]), np.median(box[-1]))
            if rim - black < CAPTION_LEVEL * (level - black):
                box[:] = np.minimum(box, rim)
    return grey


def find_sun(picture: np.ndarray) -> tuple[float, float] | None:
    """Return x and y of the largest round, bright spot. It may yet be a cloud or a lamp."""
    spot = find_spot(picture)
    return (spot.x, spot.y) if spot else None


def find_spot(picture: np.ndarray) -> Spot | None:
    """Return the largest round spot that is as bright as anything in the picture, and has a glow."""
    side = min(picture.shape[:2])
    grey: np.ndarray = cv2.GaussianBlur(brightness(picture).astype(np.float32), (3, 3), 0)
    black = float(np.quantile(grey[::4, ::4], 0.02, method="lower"))
    grey -= black
    # Captions and lamps, which may be whiter than the sun, have no glow.
    glow = cv2.blur(grey, (max(side // 8, 1),) * 2)
    glowing = np.where(glow >= MIN_GLOW_SHARE * glow.max(), grey, 0)
    peak = float(glowing.max())
    if peak < MIN_RANGE_LEVELS:
        return None
    bright = (glowing >= (1 - SPOT_DEPTH) * peak).astype(np.uint8)
    labels = cv2.connectedComponents(bright)[1]
    # What runs out of the picture is the ground around a mirror, or a caption.
    bright[np.isin(labels, np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]]))] = 0
    depth = cv2.distanceTransform(bright, cv2.DIST_L2, cv2.DIST_MASK_5)
    radius, own = float(depth.max()), labels == labels.flat[depth.argmax()]
    is_round = np.pi * radius**2 > MIN_ROUNDNESS * np.count_nonzero(own)
    if not is_round or radius > MAX_RADIUS_SHARE * side or depth[~own].max() > RIVAL_SHARE * radius:
        return None
    # The spot's core, which flare and lit cloud at its rim do not pull aside.
    core = cv2.moments(np.maximum(depth - np.float32(radius / 2), 0) * own)
    centre = complex(core["m10"], core["m01"]) / core["m00"]
    ring = centre + (radius + GLOW_WIDTH_SHARE * side) * _AROUND
    rows, columns = ring.imag.clip(0, grey.shape[0] - 1), ring.real.clip(0, grey.shape[1] - 1)
    fall = 1 - np.sort(grey[rows.astype(int), columns.astype(int)])[-len(ring) // 4] / peak
    return Spot(centre.real, centre.imag, peak + black, float(fall)) if fall > MIN_FALL else None
