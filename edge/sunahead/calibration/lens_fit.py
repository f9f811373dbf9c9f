"""Fitting the lens to sightings of the sun, many of which may be wrong."""

from dataclasses import dataclass, replace
from itertools import product
from typing import get_args

import numpy as np
from scipy.optimize import least_squares

from sunahead.config.lens import Lens, Projection
from sunahead.imaging.lens import to_pixels

# Nearer the horizon the skyline cuts the sun's glow and pulls its centre inwards.
LOWEST_SUN = np.sin(np.radians(5))
# Distances are shares of the horizon's radius, of which one degree is about 0.011.
TOLERANCE, TYPICAL_ERROR = 0.06, 0.01
TRIALS = 300
MAX_TILT_DEG = 45
# One day's track fits many lenses almost equally well, and the wilder ones go wrong in the rest of the
# sky. So each departure from a level, equidistant, unmirrored lens must divide the error by this much.
PROJECTION_GAIN, MIRROR_GAIN, TILT_GAIN, GAIN_PER_DEG_OF_TILT = 1.35, 1.5, 1.3, 0.05


@dataclass(frozen=True, eq=False)
class LensFit:
    lens: Lens
    errors_px: np.ndarray  # [sightings] from where the lens puts the sun; infinite where that is too low
    agrees: np.ndarray  # [sightings] bool
    mirror_in_doubt: bool = False  # a straight track, as in the tropics, looks the same in a mirror

    @property
    def residual_px(self) -> float:
        return float(np.median(self.errors_px[self.agrees]))


def rough_lens(suns: np.ndarray, pixels: np.ndarray, size: tuple[int, int], mirrored: bool) -> LensFit | None:
    """Return the level, equidistant lens that most sightings agree with (RANSAC), if any is plausible.

    In complex numbers such a lens is `pixel = centre + scale * standard`, which two sightings settle.
    """
    high = np.flatnonzero(suns[:, 2] > LOWEST_SUN)
    if high.size < 3:
        return None
    width, height = size
    standard = (to_pixels(Lens(mirrored=mirrored), suns[high], 2, 2) - 0.5) @ [1, 1j]
    seen = pixels[high] @ [1, 1j]
    a, b = np.random.default_rng(0).integers(high.size, size=(2, TRIALS))
    a, b = (ends[np.abs(standard[a] - standard[b]) > 0.1] for ends in (a, b))
    scale = (seen[a] - seen[b]) / (standard[a] - standard[b])
    centre = seen[a] - scale * standard[a]
    plausible = (np.abs(scale) > 0.15 * min(size)) & (np.abs(scale) < 2 * height)
    plausible &= np.abs(centre - complex(width, height) / 2) < 0.6 * max(size)
    if not plausible.any():
        return None
    scale, centre = scale[plausible], centre[plausible]
    misses = np.abs(centre[:, None] + scale[:, None] * standard - seen) / (TOLERANCE * min(size) / 2)
    best = np.minimum(misses, 1).sum(1).argmin()
    x, y = (centre[best].real + 0.5) / width, (centre[best].imag + 0.5) / height
    values = np.array([x, y, np.abs(scale[best]) / height, np.degrees(np.angle(scale[best]))])
    return _judged(_lens(values, "equidistant", mirrored), suns, pixels, size)


def fit_lens(suns: np.ndarray, pixels: np.ndarray, size: tuple[int, int]) -> LensFit | None:
    """Return the simplest lens that puts `suns` [n, 3] at `pixels` [n, 2] in a picture of (width, height)."""
    starts = [start for mirrored in (False, True) if (start := rough_lens(suns, pixels, size, mirrored))]
    most = max((start.agrees.sum() for start in starts), default=0)
    fits = [
        _refined(start, projection, tilted, suns, pixels, size)
        for start, projection, tilted in product(starts, get_args(Projection), (False, True))
        if start.agrees.sum() >= max(6, 0.6 * most)
    ]
    fits = [fit for fit in fits if fit.lens.tilt_deg <= MAX_TILT_DEG and fit.agrees.any()]
    if not fits:
        return None
    common = max(fits, key=lambda fit: fit.agrees.sum()).agrees
    limit_px = TOLERANCE * min(size) / 2

    def cost(fit: LensFit) -> float:
        lens = fit.lens
        gain = PROJECTION_GAIN ** (lens.projection != "equidistant") * MIRROR_GAIN**lens.mirrored
        gain *= TILT_GAIN + GAIN_PER_DEG_OF_TILT * lens.tilt_deg if lens.tilt_deg else 1
        return float(np.minimum(fit.errors_px[common], limit_px).mean() * gain)

    best = min(fits, key=cost)
    doubt = any(fit.lens.mirrored != best.lens.mirrored and cost(fit) < 2 * cost(best) for fit in fits)
    return replace(_judged(_rounded(best.lens), suns, pixels, size), mirror_in_doubt=doubt)


def _refined(
    fit: LensFit,
    projection: Projection,
    tilted: bool,
    suns: np.ndarray,
    pixels: np.ndarray,
    size: tuple[int, int],
) -> LensFit:
    mirrored, radius_px = fit.lens.mirrored, fit.lens.horizon_radius * size[1]
    values = np.array([*fit.lens.centre, fit.lens.horizon_radius, fit.lens.north_deg] + [0.1, 0.1] * tilted)

    def misses(values: np.ndarray, used: np.ndarray) -> np.ndarray:
        placed = to_pixels(_lens(values, projection, mirrored), suns[used], *size)
        return (placed - pixels[used]).ravel() / (TYPICAL_ERROR * radius_px)

    for _ in range(3):  # a better lens wins over sightings at the ends of the track, which better it again
        used = fit.agrees
        values = least_squares(
            misses, values, args=(used,), loss="soft_l1", x_scale="jac", ftol=1e-4, max_nfev=30
        ).x
        fit = _judged(_lens(values, projection, mirrored), suns, pixels, size)
        if fit.agrees.sum() <= 1.02 * used.sum():
            break
    return fit


def _lens(values: np.ndarray, projection: Projection, mirrored: bool) -> Lens:
    """Return the lens for x, y, radius, north and, if tilted, the lean east and north. It is not checked."""
    east, north = values[4:] if values.size > 4 else (0, 0)
    return Lens.model_construct(
        projection=projection,
        centre=(values[0], values[1]),
        horizon_radius=values[2],
        north_deg=values[3],
        mirrored=mirrored,
        tilt_deg=np.hypot(east, north),
        tilt_azimuth_deg=np.degrees(np.arctan2(east, north)),
    )


def _judged(lens: Lens, suns: np.ndarray, pixels: np.ndarray, size: tuple[int, int]) -> LensFit:
    errors_px = np.linalg.norm(to_pixels(lens, suns, *size) - pixels, axis=1)
    errors_px[(suns[:, 2] <= LOWEST_SUN) | (not 0.06 < lens.horizon_radius < 5)] = np.inf
    return LensFit(lens, errors_px, errors_px < TOLERANCE * min(lens.horizon_radius * size[1], max(size) / 2))


def _rounded(lens: Lens) -> Lens:
    return Lens(
        projection=lens.projection,
        centre=(round(lens.centre[0], 4), round(lens.centre[1], 4)),
        horizon_radius=round(lens.horizon_radius, 4),
        north_deg=round(lens.north_deg % 360, 2),
        mirrored=lens.mirrored,
        tilt_deg=round(lens.tilt_deg, 2),
        tilt_azimuth_deg=round(lens.tilt_azimuth_deg % 360, 1),
    )
