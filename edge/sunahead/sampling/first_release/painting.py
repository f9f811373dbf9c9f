"""Sampled futures as pictures for people. No forecast depends on this."""

import cv2
import numpy as np

from sunahead.imaging.grid import GRID_DIRECTIONS, grid_pixels, sun_cosines
from sunahead.sampling.first_release.sun_views import SKY_LEADS_MIN, SunView, ring_coordinates
from sunahead.sampling.history import NOW, History
from sunahead.sampling.plane import from_plane, to_plane

DETAIL_LIFETIME_MIN = 20


def paint_futures(history: History, view: SunView, decoded: np.ndarray) -> np.ndarray:
    """Return [futures, leads, GRID_PX, GRID_PX, 3] uint8 from ring pictures [futures, 1 + leads, ...].

    A latent holds a sky's broad shapes. The finer detail is the present frame's, carried by the wind.
    """
    sky = view.sky
    decoded = np.roll(decoded, view.upwind_sector, 3)
    beside_sun = np.clip((0.99 - sun_cosines(sky.sun)) / 0.02, 0, 1) * sky.visible
    detail = (sky.rgb.astype(np.float32) / 255 - _on_grid(decoded[0, 0], sky.sun)) * beside_sun[..., None]
    # Each picture is made bytes at once: as floats, all of them together would set the service's peak memory.
    pictures = np.empty((len(decoded), len(SKY_LEADS_MIN), *sky.rgb.shape), np.uint8)
    for number, lead_min in enumerate(SKY_LEADS_MIN, 1):
        travel_min = lead_min + (history.issued_s - sky.time_s) / 60
        upwind = from_plane(to_plane(GRID_DIRECTIONS) - view.motion.velocity * travel_min)
        carried = cv2.remap(detail, grid_pixels(upwind), None, cv2.INTER_LINEAR)
        carried *= np.exp(-travel_min / DETAIL_LIFETIME_MIN)
        for future, painted in zip(decoded, pictures, strict=True):
            picture = _on_grid(future[number], history.sun[NOW + lead_min]) + carried
            painted[number - 1] = picture.clip(0, 1) * 255 * sky.visible[..., None]
    return pictures


def _on_grid(picture: np.ndarray, sun: np.ndarray) -> np.ndarray:
    sector, ring = (axis.astype(np.float32) for axis in ring_coordinates(sun, GRID_DIRECTIONS))
    closed = np.concatenate([picture, picture[:, :1]], 1)
    return cv2.remap(closed, sector, ring, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
