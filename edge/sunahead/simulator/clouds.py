"""Cloud layers that drift, grow and dissolve. A layer is a pure function of place and time."""

from dataclasses import dataclass, replace
from functools import cache

import cv2
import numpy as np

NOISE_PX = 512
NOISE_WAVELENGTH_PX = 16
# Sizes of a layer's patterns relative to its clouds: banks and clearings, clouds, lobes, ragged edges.
OCTAVES = np.array([9.0, 1.0, 0.33, 0.11])


@cache
def _noise() -> np.ndarray:
    """Return a seamless random pattern of unit variance, about two octaves wide."""
    frequency = np.hypot(np.fft.fftfreq(NOISE_PX)[:, None], np.fft.rfftfreq(NOISE_PX)) * NOISE_WAVELENGTH_PX
    band = np.exp(-0.5 * (np.log(frequency + 1e-9) / 0.5) ** 2) / (frequency + 1e-9)
    pattern = np.fft.irfft2(np.fft.rfft2(np.random.default_rng(0).standard_normal((NOISE_PX,) * 2)) * band)
    return (pattern / pattern.std()).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Wander:
    """A smooth random function of time with unit variance."""

    radians_per_min: np.ndarray
    phases: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, period_min: float) -> "Wander":
        return cls(2 * np.pi / period_min * np.exp(rng.normal(0, 0.7, 6)), rng.uniform(0, 2 * np.pi, 6))

    def __call__(self, minutes: np.ndarray | float) -> np.ndarray:
        angles = np.asarray(minutes)[..., None] * self.radians_per_min + self.phases
        return (np.sin(angles).sum(-1) * np.sqrt(2 / len(self.phases))).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Layer:
    """Cloud is wherever a sum of moving patterns passes a threshold.

    Each pattern moves a little differently from the wind, which is what makes clouds change shape.
    """

    height_km: float
    size_km: float
    weights: np.ndarray  # [octaves], squares sum to 1
    to_pattern: np.ndarray  # [octaves, 2, 2] pattern pixels per km
    offsets_px: np.ndarray  # [octaves, 2]
    velocities_km_min: np.ndarray  # [octaves, 2] east, north
    threshold: float  # in standard deviations: 0 covers half the sky
    threshold_swing: float
    swing: Wander
    optical_depth: float  # one standard deviation inside the edge
    edge_power: float  # 1 for abrupt edges, 2 for soft ones

    def depth(self, east_km: np.ndarray, north_km: np.ndarray, minutes: np.ndarray | float) -> np.ndarray:
        """Return the vertical optical depth at 2-D arrays of places; `minutes` broadcasts to them."""
        field = np.zeros(east_km.shape, np.float32)
        # Towards the horizon a pixel spans many small patterns, which then average away.
        pixel_km = 0.025 * (east_km**2 + north_km**2) / self.height_km
        for octave, weight, matrix, offset, velocity in zip(
            OCTAVES, self.weights, self.to_pattern, self.offsets_px, self.velocities_km_min, strict=True
        ):
            shift = (offset - np.asarray(minutes)[..., None] * (matrix @ velocity)) % NOISE_PX
            x, y = (
                float(row[0]) * east_km + float(row[1]) * north_km + shift[..., axis].astype(np.float32)
                for axis, row in enumerate(matrix)
            )
            pattern = cv2.remap(_noise(), x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
            if octave < 1:
                pattern = pattern / (1 + pixel_km / float(octave * self.size_km))
            field += float(weight) * pattern
        inside = np.maximum(field - self.threshold - self.threshold_swing * self.swing(minutes), 0)
        # Deep inside a cloud the depth grows no faster than the field.
        return self.optical_depth * inside * (inside / (0.5 + 0.5 * inside)) ** (self.edge_power - 1)


@dataclass(frozen=True)
class Genus:
    """Ranges from which one kind of layer is drawn."""

    height_km: tuple[float, float]
    speed_m_s: tuple[float, float]
    size_km: tuple[float, float]
    optical_depth: tuple[float, float]
    threshold: tuple[float, float]
    stretch: float  # most by which streaks are longer than wide
    lifetime_min: tuple[float, float]


GENERA = {
    "cumulus": Genus((0.7, 2.5), (1.5, 11), (1.2, 6), (8, 50), (-0.5, 1.7), 1.6, (3, 22)),
    "stratus": Genus((0.4, 2.0), (1.5, 10), (1.0, 6), (4, 16), (-3.5, -0.3), 2, (4, 30)),
    "altocumulus": Genus((2.5, 6), (5, 22), (1.2, 10), (1.5, 12), (-1.5, 1.2), 2.5, (6, 50)),
    "altostratus": Genus((3, 6), (6, 25), (6, 25), (1, 8), (-4, -1), 3, (12, 90)),
    "cirrus": Genus((6, 11), (5, 35), (4, 20), (0.1, 1.2), (-1.5, 1.2), 5, (15, 120)),
}


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_layer(rng: np.random.Generator, genus: Genus, heading_rad: float) -> Layer:
    size_km = log_uniform(rng, *genus.size_km)
    wind = log_uniform(rng, *genus.speed_m_s) * 0.06 * np.array([np.sin(heading_rad), np.cos(heading_rad)])
    # A pattern that slips by a third of its size has become another; small ones do so sooner.
    slip_km_min = size_km / 3 / log_uniform(rng, *genus.lifetime_min) * np.minimum(OCTAVES, 1) ** 0.4
    weights = np.array([rng.uniform(0.4, 1.6), 1, rng.uniform(0.3, 0.7), rng.uniform(0.12, 0.35)])
    stretch = np.sqrt(log_uniform(rng, 1, genus.stretch))
    streaks = np.diag([stretch, 1 / stretch]) @ _rotation(rng.uniform(0, np.pi))
    turns = np.stack([_rotation(angle) for angle in rng.uniform(0, 2 * np.pi, len(OCTAVES))])
    return Layer(
        height_km=log_uniform(rng, *genus.height_km),
        size_km=size_km,
        weights=weights / np.linalg.norm(weights),
        to_pattern=turns @ streaks * (NOISE_WAVELENGTH_PX / (size_km * OCTAVES))[:, None, None],
        offsets_px=rng.uniform(0, NOISE_PX, (len(OCTAVES), 2)),
        velocities_km_min=wind + rng.normal(0, 0.7, (len(OCTAVES), 2)) * slip_km_min[:, None],
        threshold=rng.uniform(*genus.threshold),
        threshold_swing=rng.uniform(0.3, 1.4),
        swing=Wander.draw(rng, log_uniform(rng, 150, 700)),
        optical_depth=log_uniform(rng, *genus.optical_depth),
        edge_power=rng.uniform(1, 2),
    )


def towers(rng: np.random.Generator, base: Layer) -> Layer:
    """Return the tops of a layer's larger clouds. Seen from the side, they close the gaps at low angles."""
    height_km = base.height_km + base.size_km * rng.uniform(0.06, 0.25)
    return replace(base, height_km=height_km, threshold=base.threshold + rng.uniform(0.1, 0.5))


def _rotation(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
