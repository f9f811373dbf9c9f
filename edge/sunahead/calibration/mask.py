"""Telling sky from buildings, masts, trees and the lens's rim: clouds pass, and those stay."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy import ndimage

PICTURES = 48
# Steps in the logarithm of the grey level: across two pixels for an edge, between patches for a colour.
EDGE_STEP, COLOUR_STEP = 0.09, 0.12
DARK_SHARE = 0.35  # of the sky's level
# Shares of the sky's area. What floats in the sky is dirt, which the next rain moves, unless large and dark.
SPECK_SHARE, SMEAR_SHARE = 5e-4, 0.02


def find_sky(pictures: Sequence[np.ndarray], sun_pixels: np.ndarray) -> np.ndarray:
    """Return [height, width] bool, true for sky, from daylight pictures and places where the sun was seen."""
    logs = np.stack([np.log(cv2.GaussianBlur(p.astype(np.float32), (3, 3), 0) + 10) for p in pictures])
    colour = np.median(logs, 0)
    # The median of a signed step is near zero where only clouds make edges, as they come in either sign.
    steps = [np.median(2 * np.gradient(logs, axis=axis), 0) for axis in (1, 2)]
    edges = np.hypot(*steps).max(-1) > EDGE_STEP
    columns, rows = np.rint(sun_pixels).astype(int).T
    level = np.exp(colour).max(-1)
    lit = level > DARK_SHARE * np.quantile(level[level >= np.median(level[rows, columns]) / 3], 0.5)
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
