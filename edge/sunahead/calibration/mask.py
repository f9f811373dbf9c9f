"""Telling sky from buildings, masts, trees and the lens's rim: clouds pass, and those stay."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy import ndimage

from sunahead.config.lens import Lens
from sunahead.imaging.lens import pixel_directions

PICTURES = 48
# Steps in the logarithm of the grey level: across two pixels for an edge, between patches for a colour.
EDGE_STEP, COLOUR_STEP = 0.09, 0.12
DARK_SHARE = 0.35  # of the sky's level
# Every camera's tones are bent until its sky lies at this share of its white, as most cameras' skies do.
SKY_LEVEL, MAX_BEND = 0.55, 3.0
NOISE_SHARE, NOISE_LEVELS = 0.07, 3  # of the sky's level, and at least; steps below it are rounding and noise
# Shares of the sky's area. What floats in the sky is dirt, which the next rain moves, unless large and dark.
SPECK_SHARE, SMEAR_SHARE = 5e-4, 0.02


def find_sky(pictures: Sequence[np.ndarray], sun_pixels: np.ndarray) -> np.ndarray:
    """Return [height, width] bool, true for sky, from daylight pictures and places where the sun was seen."""
    columns, rows = np.rint(sun_pixels).astype(int).T
    logs = _log_levels(pictures)
    colour = np.median(logs, 0)
    # The median of a signed step is near zero where only clouds make edges, as they come in either sign.
    steps = [np.median(2 * np.gradient(logs, axis=axis), 0) for axis in (1, 2)]
    edges = np.hypot(*steps).max(-1) > EDGE_STEP
    lit = np.exp(colour).max(-1) > DARK_SHARE
    # Opened, so that the sky does not leak into a wall through a short gap in its outline.
    patches, count = ndimage.label(ndimage.binary_opening(lit & ~edges, iterations=2))
    votes = np.bincount(patches[rows, columns], minlength=count + 1)[1:]
    if not votes.any():
        return lit
    sky = np.isin(patches, 1 + np.flatnonzero(votes >= 0.1 * votes.sum()))
    sky = _with_like_patches(sky, patches, colour)
    sky = ndimage.binary_dilation(sky, iterations=2, mask=lit & ~edges)
    holes, _ = ndimage.label(~sky)
    areas, dark_areas = (np.bincount(holes.ravel(), part.ravel()) / sky.sum() for part in (~sky, ~lit))
    is_dirt = (areas < SMEAR_SHARE) & (dark_areas < SPECK_SHARE)
    is_dirt[np.concatenate([holes[0], holes[-1], holes[:, 0], holes[:, -1]])] = False
    return sky | is_dirt[holes]


def hidden_share(sky: np.ndarray, lens: Lens, above_deg: float) -> float:
    """Return the share of the pictured sky, above that elevation, which a mask hides."""
    above = pixel_directions(lens, sky.shape[1], sky.shape[0])[..., 2] > np.sin(np.radians(above_deg))
    return float(1 - sky[above].mean()) if above.any() else 1.0


def _log_levels(pictures: Sequence[np.ndarray]) -> np.ndarray:
    """Return [pictures, height, width, 3] logarithms of the levels over the sky's, alike for any camera.

    Each channel is scaled between the camera's own black and white, which also takes out a colour cast.
    """
    stack = np.stack([cv2.GaussianBlur(picture.astype(np.float32), (3, 3), 0) for picture in pictures])
    coarse = stack[:, ::3, ::3].reshape(len(stack), -1, 3)
    black = np.median(np.quantile(coarse, 0.02, axis=1), 0)
    span = np.maximum(np.quantile(np.quantile(coarse, 0.998, axis=1), 0.8, axis=0) - black, 1)
    stack = np.maximum(stack - black.astype(np.float32), 0) / span.astype(np.float32)
    height, width = stack.shape[1:3]
    middle = stack[:, height // 4 : -height // 4 : 2, width // 4 : -width // 4 : 2].max(-1)
    sky = float(np.clip(np.quantile(np.median(middle, 0), 0.6), 0.01, 0.95))
    power = float(np.clip(np.log(SKY_LEVEL) / np.log(sky), 1 / MAX_BEND, 1))
    noise = max(NOISE_SHARE, NOISE_LEVELS / float(span.mean() * sky))
    return power * np.log((stack / sky + noise) / (1 + noise))


def _with_like_patches(sky: np.ndarray, patches: np.ndarray, colour: np.ndarray) -> np.ndarray:
    """Add the patches that masts and wires cut off: those that go on in the colour of the sky beside them."""
    while True:
        distance, nearest = ndimage.distance_transform_edt(~sky, return_indices=True)
        beside = (patches > 0) & ~sky & (distance < 0.06 * min(sky.shape))
        steps = np.abs(colour - colour[tuple(nearest)]).max(-1)[beside]
        alike = np.bincount(patches[beside], np.where(steps < COLOUR_STEP, 1, -1)) > 0
        if not alike.any():
            return sky
        sky = sky | np.isin(patches, np.flatnonzero(alike))
