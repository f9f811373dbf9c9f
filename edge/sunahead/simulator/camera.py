"""What a fisheye camera makes of the weather: glare, dirt, exposure, colour and noise."""

import cv2
import numpy as np

from sunahead.config.lens import Lens
from sunahead.imaging.lens import pixel_directions
from sunahead.simulator.clouds import log_uniform
from sunahead.simulator.weather import Weather, direct_share, scattered_share


class SimulatedCamera:
    """One camera, with its own faults drawn from `rng`."""

    def __init__(self, lens: Lens, size_px: int, rng: np.random.Generator) -> None:
        self._directions = pixel_directions(lens, size_px, size_px).astype(np.float32)
        self._height = self._directions[..., 2].clip(0)
        self._open = self._directions[..., 2] > _skyline(self._directions, rng)
        self._shading = self._open * (
            1 - rng.uniform(0.35, 0.92) * (1 - self._height) ** rng.uniform(0.8, 1.5)
        )
        self._horizon_glow = 1 + rng.uniform(0.8, 3.5) * (1 - self._height) ** 2
        self._blue = np.array([rng.uniform(0.15, 0.36), rng.uniform(0.47, 0.58), 1], np.float32)
        self._white_balance = np.exp(rng.normal([0.02, 0, -0.02], 0.04))
        self._rim_tint = 1 + (1 - self._height[..., None]) * rng.normal([-0.04, 0, 0.08], 0.08).astype(
            np.float32
        )
        self._glow = log_uniform(rng, 0.6, 2.2)
        self._sunlit = rng.uniform(0.2, 1.1)
        self._thin_gain = log_uniform(rng, 0.8, 3)
        self._bloom_rad = log_uniform(rng, 0.015, 0.04)
        self._glare = log_uniform(rng, 0.5, 3)
        self._dirt = _dirt(self._height, rng)
        self._drops = _drops(size_px, rng)
        self._cloud_gain = log_uniform(rng, 2.5, 7)
        self._exposure = log_uniform(rng, 0.12, 0.3)
        self._adaptation = rng.uniform(0.7, 1)
        self._gamma = rng.uniform(1.5, 2.5)
        self._noise_levels = log_uniform(rng, 0.4, 3)
        self._jpeg_quality = int(rng.integers(45, 96))

    def radiance(self, weather: Weather, sun: np.ndarray, minutes: float) -> np.ndarray:
        """Return linear RGB [size, size, 3], about 1 for the blue of a clear zenith."""
        from_sun = np.sqrt(np.maximum(2 - 2 * self._directions @ sun.astype(np.float32), 0))
        depth = weather.depth_along(self._directions, minutes)
        beam = float(direct_share(weather.depth_along(sun[None, None], minutes), sun[2])[0, 0])
        clear = (
            direct_share(depth, self._height) * self._horizon_glow * (0.7 + 0.3 * (1 - from_sun**2 / 2) ** 2)
        )
        aureole = 1 / (1 + (from_sun / 0.2) ** 2)
        white = clear * (weather.haze**3 + self._glow * (1.2 + 5 * weather.haze) * aureole)
        # Thin cloud throws light forward; under thick cloud the zenith is brightest, wherever the sun is.
        thin = 1 / (1 + (depth / 5) ** 2)
        phase = thin * (0.45 + self._thin_gain * (1.3 * np.exp(-2 * from_sun) + 3 * aureole)) + (1 - thin) * (
            0.5 + 0.6 * self._height
        )
        # Through gaps the sun also lights the sides of clouds, and the ground lights their bases.
        sunlit = self._sunlit * float((depth[self._open] < 1).mean()) * depth / (depth + 3)
        white += self._cloud_gain * (scattered_share(depth, sun[2]) + sunlit) * phase
        bloom = 4000 / (1 + (from_sun / self._bloom_rad) ** 2) ** 2
        white += beam * (bloom + self._glare * (aureole + 0.04 + self._dirt * (0.1 + np.exp(-3 * from_sun))))
        reddening = np.exp(-np.array([0, 0.02, 0.05]) / (max(sun[2], 0) + 0.08))
        daylight = np.exp(40 * min(sun[2], 0)) * (max(sun[2], 0) + 0.03) ** 0.6
        if self._drops is not None:
            clear, white = (cv2.remap(part, *self._drops, cv2.INTER_LINEAR) for part in (clear, white))
        parts = cv2.merge([clear * self._shading, white * self._shading])
        return cv2.transform(parts, np.stack([self._blue, reddening], 1) * daylight)

    def picture(self, radiance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the camera's own auto-exposed JPEG, decoded to uint8 RGB."""
        metered = float(np.minimum(radiance[::4, ::4, 1][self._open[::4, ::4]], 8).mean()) + 0.01
        gains = self._white_balance * self._exposure * np.exp(rng.normal(0, 0.02)) / metered**self._adaptation
        exposed = cv2.transform(radiance * self._rim_tint, np.diag(gains))
        levels: np.ndarray = 260 * cv2.pow(exposed / (0.75 + exposed), 1 / self._gamma)
        # Blotches, as noise reduction and video compression leave them.
        levels += cv2.resize(
            self._noise_levels * rng.standard_normal((28, 28, 3), np.float32), levels.shape[:2]
        )
        image = cv2.cvtColor(levels.clip(0, 255).astype(np.uint8), cv2.COLOR_RGB2BGR)
        jpeg = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, self._jpeg_quality])[1]
        return cv2.cvtColor(np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_COLOR)), cv2.COLOR_BGR2RGB)


def _skyline(directions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the height of a few trees in each pixel's azimuth."""
    azimuth = np.arctan2(directions[..., 0], directions[..., 1])
    trees = [
        rng.uniform(0.02, 0.17)
        * np.exp((np.cos(azimuth - rng.uniform(0, 2 * np.pi)) - 1) / rng.uniform(0.001, 0.01))
        for _ in range(4)
    ]
    return np.max(trees, 0) + 0.02


def _dirt(height: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return how strongly specks on the dome, and its ring-shaped reflections, light up in the sun."""
    specks: np.ndarray = rng.exponential(1, height.shape) * (
        rng.random(height.shape) < log_uniform(rng, 0.001, 0.05)
    )
    specks = cv2.GaussianBlur(specks, (0, 0), len(height) / 200) * log_uniform(rng, 1, 14)
    ring = np.exp(-(((height - rng.uniform(0.4, 0.85)) / 0.06) ** 4)) * log_uniform(rng, 0.03, 1)
    return (specks + ring).astype(np.float32)


def _drops(size_px: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
    """Return, for one camera in twelve, the remap table of raindrops that each show the sky upside down."""
    if rng.random() > 1 / 12:
        return None
    table = np.stack(np.meshgrid(np.arange(size_px), np.arange(size_px)), -1).astype(np.float32)
    for centre in rng.uniform(0, size_px, (rng.integers(5, 40), 2)):
        inside = np.linalg.norm(table - centre, axis=-1) < size_px * rng.uniform(0.01, 0.04)
        table[inside] = centre - 3 * (table[inside] - centre)
    return table[..., 0].copy(), table[..., 1].copy()
