"""A first lens from sightings of the sun, many of which may be wrong, and how a lens agrees with them."""

from dataclasses import dataclass

import numpy as np

from sunahead.calibration.lens_prior import LensPrior, prior_from_disc
from sunahead.config.lens import Lens
from sunahead.imaging.lens import to_pixels

# Nearer the horizon the skyline cuts the sun's glow and pulls its centre inwards.
LOWEST_SUN = np.sin(np.radians(5))
# A share of the horizon's radius, of which one degree is about 0.011.
TOLERANCE = 0.06
TRIALS = 300
SETTLED_SIGHTINGS, SETTLED_TRACK_DEG = 12, 45  # three hours of the sun's path


@dataclass(frozen=True, eq=False)
class LensFit:
    lens: Lens
    errors_px: np.ndarray  # [sightings] from where the lens puts the sun; infinite where that is too low
    agrees: np.ndarray  # [sightings] bool
    mirror_in_doubt: bool = False  # a short track, or a straight one, looks the same in a mirror
    track_deg: float = 0  # how far apart the agreeing sightings lie
    cost: float = np.inf  # -2 ln(probability), to compare fits to the same sightings
    # Standard uncertainties, of north and as shares of the horizon's radius.
    north_error_deg: float = 180
    centre_error: float = 1
    radius_error: float = 1

    @property
    def residual_px(self) -> float:
        return float(np.median(self.errors_px[self.agrees]))

    @property
    def is_provisional(self) -> bool:
        return self.track_deg < SETTLED_TRACK_DEG or bool(self.agrees.sum() < SETTLED_SIGHTINGS)


def rough_lens(
    suns: np.ndarray,
    pixels: np.ndarray,
    size: tuple[int, int],
    mirrored: bool,
    prior: LensPrior | None = None,
) -> LensFit | None:
    """Return the plausible lens of the prior's kind that most sightings agree with (RANSAC), if any.

    In complex numbers such a lens is `pixel = centre + scale * standard`. Two sightings settle it, and so
    does one with the prior's centre.
    """
    prior, high = prior or prior_from_disc(None, size), np.flatnonzero(suns[:, 2] > LOWEST_SUN)
    if high.size < 3:
        return None
    lens, (width, height) = prior.lens.model_copy(update={"mirrored": mirrored}), size
    plain = lens.model_copy(
        update={"centre": (0.25, 0.25), "horizon_radius": 0.5, "north_deg": 0, "aspect": 1}
    )
    square = np.array([1 / lens.aspect, 1j])
    standard, seen = to_pixels(plain, suns[high], 2, 2) @ [1, 1j], pixels[high] @ square
    middle, radius_px = (np.multiply(lens.centre, size) - 0.5) @ square, lens.horizon_radius * height
    a, b = np.random.default_rng(0).integers(high.size, size=(2, TRIALS))
    alone = np.unique(a[np.abs(standard[a]) > 0.01])
    a, b = (ends[np.abs(standard[a] - standard[b]) > 0.1] for ends in (a, b))
    scale = (seen[a] - seen[b]) / (standard[a] - standard[b])
    centre = np.append(seen[a] - scale * standard[a], np.full(alone.size, middle))
    scale = np.append(scale, (seen[alone] - middle) / standard[alone])
    # Generous, because a tilt or another projection looks at first like another centre or radius.
    oddness = np.hypot(
        np.abs(centre - middle) / radius_px / (prior.centre_spread + 0.08),
        np.log(np.abs(scale) / radius_px + 1e-9) / (prior.radius_spread + 0.03),
    )
    misses = np.abs(centre[:, None] + scale[:, None] * standard - seen) / (TOLERANCE * min(size) / 2)
    if not (oddness < 3).any():
        return None
    best = np.where(oddness < 3, np.minimum(misses, 1).sum(1) + oddness**2 / 2, np.inf).argmin()
    found = {
        "centre": ((centre[best].real * lens.aspect + 0.5) / width, (centre[best].imag + 0.5) / height),
        "horizon_radius": np.abs(scale[best]) / height,
        "north_deg": np.degrees(np.angle(scale[best])),
    }
    return judged(lens.model_copy(update=found), suns, pixels, size)


def judged(lens: Lens, suns: np.ndarray, pixels: np.ndarray, size: tuple[int, int]) -> LensFit:
    errors_px = np.linalg.norm(to_pixels(lens, suns, *size) - pixels, axis=1)
    errors_px[(suns[:, 2] <= LOWEST_SUN) | (not 0.06 < lens.horizon_radius < 5)] = np.inf
    return LensFit(lens, errors_px, errors_px < TOLERANCE * min(lens.horizon_radius * size[1], max(size) / 2))
