"""What sets real cameras apart beyond the simulator's own: range, colour, and things in the way."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from sunahead.imaging.grid import GRID_DIRECTIONS, GRID_PX, Sky, grid_pixels
from sunahead.simulator.clouds import log_uniform

ALTERED_SHARE, BAND_SHARE, BUILDING_SHARE, FIXED_EXPOSURE_SHARE = 0.7, 0.12, 0.2, 0.15
_CENTRE = np.array([GRID_PX // 2] * 2)


@dataclass(frozen=True, eq=False)
class Optics:
    colours: np.ndarray  # [3, 3] saturation and cast
    levels: np.ndarray  # [256] the tone curve, from its own black to its own white
    is_exposure_fixed: bool
    band_px: int  # the width of a band that follows the sun; 0 for none
    fixture: np.ndarray  # [GRID_PX, GRID_PX] bool: an arm, a mast or a house that no mask hides
    fixture_rgb: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Optics":
        altered = rng.random() < ALTERED_SHARE
        saturation = log_uniform(rng, 0.6, 1.7) ** altered
        cast = np.exp(altered * rng.normal(0, 0.1, 3))
        white, black = rng.uniform(120, 300) if altered else 255, altered * max(rng.normal(-5, 15), 0)
        levels = black + (white - black) * np.linspace(0, 1, 256) ** (log_uniform(rng, 0.65, 1.7) ** altered)
        band_px = int(rng.integers(7, 15)) if rng.random() < BAND_SHARE else 0
        fixture = np.zeros((GRID_PX, GRID_PX), np.uint8)
        if band_px:
            cv2.line(fixture, _CENTRE.tolist(), _rim(rng.uniform(0, 2 * np.pi)), (1,), 3)
            cv2.circle(fixture, _CENTRE.tolist(), band_px // 2 + 1, (1,), -1)
        if rng.random() < BUILDING_SHARE:
            corners = _rim(rng.uniform(0, 2 * np.pi)) + rng.normal(0, 13, (7, 2))
            cv2.fillConvexPoly(fixture, cv2.convexHull(corners.astype(np.int32)), (1,))
        shade = rng.uniform(15, 60 if band_px else 190)
        return cls(
            colours=cast[:, None] * (saturation * np.eye(3) + (1 - saturation) / 3),
            levels=levels.clip(0, 255).astype(np.uint8),
            is_exposure_fixed=altered and rng.random() < FIXED_EXPOSURE_SHARE,
            band_px=band_px,
            fixture=fixture > 0,
            fixture_rgb=shade * np.exp(rng.normal(0, 0.15, 3)),
        )

    def unobstructed(self) -> "Optics":
        """Return only the colours and the tone curve, for frames that have their own obstructions."""
        return replace(self, band_px=0, fixture=np.zeros_like(self.fixture), is_exposure_fixed=False)

    def show(self, sky: Sky, index: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the sky's picture through these optics, and where it still shows sky.

        `index` is the clear-sky index at that moment, which a camera with a fixed exposure follows.
        """
        hidden, sun_px = self.fixture.astype(np.uint8), grid_pixels(sky.sun)
        if self.band_px:
            bearing = np.arctan2(*(sun_px - _CENTRE)[::-1])
            cv2.line(hidden, _CENTRE.tolist(), _rim(bearing), (1,), self.band_px)
        picture = np.where(hidden[..., None], self.fixture_rgb.clip(0, 255).astype(np.uint8), sky.rgb)
        if self.band_px and index > 0.8:  # the sun glints on the band
            cv2.circle(picture, sun_px.round().astype(int).tolist(), self.band_px // 2, (255,) * 3, -1)
        exposure = (0.2 + min(index, 1) * sky.sun[2]) ** 0.35 if self.is_exposure_fixed else 1
        picture = cv2.LUT(cv2.transform(picture, self.colours * exposure), self.levels)
        return picture * sky.visible[..., None], sky.visible & (hidden == 0) & (GRID_DIRECTIONS[..., 2] > 0.1)


def _rim(bearing_rad: float) -> list[int]:
    return (_CENTRE + GRID_PX / 2 * np.array([np.cos(bearing_rad), np.sin(bearing_rad)])).astype(int).tolist()
