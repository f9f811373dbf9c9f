"""The sky plane, and the search for the one velocity that carries a frame's pattern onto another's."""

from functools import cache

import cv2
import numpy as np

from sunahead.imaging.grid import grid_pixels

PLANE_PX, PADDED_PX = 96, 160
PLANE_PX_PER_HEIGHT = 12
# Finer near zero, where high cloud is; 1.2 is a cloud at 600 m in a wind of 12 m/s.
_SPEEDS = 1.2 * np.sinh(3 * np.linspace(-1, 1, 101)) / np.sinh(3)
VELOCITIES = np.stack(np.meshgrid(_SPEEDS, _SPEEDS), -1).astype(np.float32)


def to_plane(directions: np.ndarray) -> np.ndarray:
    """Return where directions [..., 3] meet the sky plane. A sun on the horizon is held just above it."""
    return directions[..., :2] / np.maximum(directions[..., 2:], 0.08)


def from_plane(points: np.ndarray) -> np.ndarray:
    up = 1 / np.sqrt(1 + points[..., :1] ** 2 + points[..., 1:] ** 2)
    return np.concatenate([points * up, up], -1)


_AXIS = (np.arange(PLANE_PX) - PLANE_PX / 2 + 0.5) / PLANE_PX_PER_HEIGHT
_PLANE = np.stack(np.meshgrid(_AXIS, _AXIS), -1)
_PLANE_PIXELS = grid_pixels(from_plane(_PLANE))
# Far cloud is seen from the side and blurred, so it counts for less.
_TAPER = np.clip((4 - np.linalg.norm(_PLANE, axis=-1)) / 2.4, 0, 1).astype(np.float32)


def plane_spectrum(pattern: np.ndarray) -> np.ndarray:
    """Return the Fourier transform, on the plane, of a pattern on the sky grid that lies within -1 and 1."""
    plane = cv2.remap(cv2.GaussianBlur(pattern, (3, 3), 0), _PLANE_PIXELS, None, cv2.INTER_LINEAR) * _TAPER
    return cv2.dft(np.pad(plane / np.sqrt((plane**2).sum() + 5), (0, PADDED_PX - PLANE_PX)))


def correlations(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Return the correlation of two spectra's patterns at every shift; no shift is in the centre."""
    return _correlation(cv2.mulSpectrums(later, earlier, 0, conjB=True)) * _overlap_gain()


def at_velocities(correlation: np.ndarray, gap_s: float) -> np.ndarray:
    """Return the correlation that each of VELOCITIES gives for frames `gap_s` apart."""
    shift_px = VELOCITIES * float(gap_s / 60 * PLANE_PX_PER_HEIGHT) + PADDED_PX // 2
    return cv2.remap(correlation, shift_px, None, cv2.INTER_LINEAR)


def _correlation(product: np.ndarray) -> np.ndarray:
    return np.fft.fftshift(cv2.idft(product, flags=cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE))


@cache
def _overlap_gain() -> np.ndarray:
    """Fast clouds leave little overlap between two frames. This gives every shift the same noise."""
    spectrum = cv2.dft(np.pad(_TAPER**2, (0, PADDED_PX - PLANE_PX)))
    overlap = _correlation(cv2.mulSpectrums(spectrum, spectrum, 0, conjB=True))
    return 1 / np.sqrt(np.maximum(overlap / overlap.max(), 0.15))
