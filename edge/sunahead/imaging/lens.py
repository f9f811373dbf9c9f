"""Fisheye geometry: between directions (east, north, up) and pixels (x right, y down, centres whole)."""

from collections.abc import Callable

import cv2
import numpy as np

from sunahead.config.lens import Lens

Curve = Callable[[np.ndarray], np.ndarray]
# Radius (1 at 90 degrees) from the angle to the optical axis, and its inverse.
PROJECTIONS: dict[str, tuple[Curve, Curve]] = {
    "equidistant": (lambda angle: angle / (np.pi / 2), lambda radius: radius * (np.pi / 2)),
    "equisolid": (
        lambda angle: np.sqrt(2) * np.sin(angle / 2),
        lambda radius: 2 * np.arcsin(np.minimum(radius / np.sqrt(2), 1)),
    ),
    "stereographic": (lambda angle: np.tan(angle / 2), lambda radius: 2 * np.arctan(radius)),
    "orthographic": (np.sin, lambda radius: np.arcsin(np.minimum(radius, 1))),
}


def to_pixels(lens: Lens, directions: np.ndarray, width: int, height: int) -> np.ndarray:
    """Return where unit vectors [..., 3] fall in the picture, as [..., 2]."""
    east, north, up = np.moveaxis(directions @ _tilt(lens), -1, 0)
    radius = PROJECTIONS[lens.projection][0](np.arccos(np.clip(up, -1, 1))) * lens.horizon_radius * height
    bearing = np.radians(lens.north_deg) + np.arctan2(east, north) * (1 if lens.mirrored else -1)
    offsets = np.stack([lens.aspect * radius * np.sin(bearing), -radius * np.cos(bearing)], -1)
    return offsets + _centre(lens, width, height)


def to_directions(lens: Lens, pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    """Return the unit vectors [..., 3] that pixels [..., 2] look along."""
    x, y = np.moveaxis((pixels - _centre(lens, width, height)) / [lens.aspect, 1], -1, 0)
    angle = np.minimum(
        PROJECTIONS[lens.projection][1](np.hypot(x, y) / (lens.horizon_radius * height)), np.pi
    )
    azimuth = (np.arctan2(x, -y) - np.radians(lens.north_deg)) * (1 if lens.mirrored else -1)
    seen = np.stack([np.sin(angle) * np.sin(azimuth), np.sin(angle) * np.cos(azimuth), np.cos(angle)], -1)
    return seen @ _tilt(lens).T


def pixel_directions(lens: Lens, width: int, height: int) -> np.ndarray:
    """Return the direction of every pixel, [height, width, 3]."""
    return to_directions(lens, np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1), width, height)


def _centre(lens: Lens, width: int, height: int) -> np.ndarray:
    return np.array([lens.centre[0] * width - 0.5, lens.centre[1] * height - 0.5])


def _tilt(lens: Lens) -> np.ndarray:
    """Return the rotation that takes the zenith to the optical axis."""
    towards = np.radians(lens.tilt_azimuth_deg)
    return cv2.Rodrigues(np.array([-np.cos(towards), np.sin(towards), 0]) * np.radians(lens.tilt_deg))[0]
