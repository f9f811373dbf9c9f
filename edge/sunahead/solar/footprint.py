"""The ground that a plant covers, as a few points that each stand for an equal share of it."""

from functools import lru_cache

import cv2
import numpy as np

from sunahead.config.outline import Corners
from sunahead.config.site import Site

FOOTPRINT_POINTS = 16
RASTER_PX = 256


def footprint_m(site: Site) -> np.ndarray:
    """Return [points, 2], east and north of the camera. Without an outline it is the camera's own place."""
    return _spread(site.plant.outline_m) if site.plant and site.plant.outline_m else np.zeros((1, 2))


@lru_cache(maxsize=8)
def _spread(outline_m: Corners) -> np.ndarray:
    corners = np.array(outline_m, float)
    low, size = corners.min(0), np.maximum(np.ptp(corners, axis=0), 1e-6)
    raster = np.zeros((RASTER_PX, RASTER_PX), np.uint8)
    cv2.fillPoly(raster, [np.rint((corners - low) / size * (RASTER_PX - 1)).astype(np.int32)], (1,))
    # Lines without width, such as the bridges between blocks, hold no modules; unless they are all there is.
    solid = cv2.morphologyEx(raster, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    parts = [np.argwhere(solid if solid.any() else raster)[:, ::-1] / (RASTER_PX - 1) * size + low]
    while len(parts) < FOOTPRINT_POINTS and min(map(len, parts)) > 1:
        parts = [half for part in parts for half in _halves(part)]
    return np.array([part.mean(0) for part in parts])


def _halves(points: np.ndarray) -> list[np.ndarray]:
    """Cut across the longer side."""
    return np.array_split(points[points[:, points.std(0).argmax()].argsort(kind="stable")], 2)
