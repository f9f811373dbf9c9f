"""The field grid, which is the sky grid at half its size, and the sky plane behind it.

The sky plane is level and one cloud height above the camera. A layer moves across it as a whole, so places
are in cloud heights and velocities in cloud heights a minute, and the height itself is not needed.
"""

import cv2
import numpy as np

from sunahead.imaging.grid import GRID_LENS, GRID_PX
from sunahead.imaging.lens import pixel_directions
from sunahead.sampling.plane import to_plane

FIELD_PX = GRID_PX // 2
FIELD_DIRECTIONS = pixel_directions(GRID_LENS, FIELD_PX, FIELD_PX).astype(np.float32)
FIELD_PLANE = to_plane(FIELD_DIRECTIONS)  # [FIELD_PX, FIELD_PX, 2] east, north
# Opacity is depth / (depth + HALF_OPAQUE_DEPTH): thin cirrus is 0.1, a cloud that just hides the sun 0.5.
HALF_OPAQUE_DEPTH = 3.0


def plane_pixels(points: np.ndarray, size_px: int = FIELD_PX) -> np.ndarray:
    """Return where points [..., 2] of the sky plane fall on a grid of that size, for `cv2.remap`."""
    points = points.astype(np.float32)
    distance = np.hypot(points[..., :1], points[..., 1:]) + np.float32(1e-6)
    return np.float32(size_px / 2 - 0.5) - points * (
        np.arctan(distance) / distance * np.float32(size_px / np.pi)
    )


def look_up(field: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return a field [px, px, ...] at points [rows, columns, 2] of the sky plane."""
    pixels = plane_pixels(points, len(field))
    return cv2.remap(field, pixels, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def halved(picture: np.ndarray) -> np.ndarray:
    return cv2.resize(picture, (FIELD_PX, FIELD_PX), interpolation=cv2.INTER_AREA)


def smoothed(field: np.ndarray, weight: np.ndarray, sigma_px: float) -> np.ndarray:
    """Blur a field [px, px, channels], letting each pixel count by its weight [px, px]."""
    total = cv2.GaussianBlur(field * weight[..., None], (0, 0), sigma_px).reshape(field.shape)
    return total / (cv2.GaussianBlur(weight, (0, 0), sigma_px)[..., None] + np.float32(1e-4))
