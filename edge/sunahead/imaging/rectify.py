"""The one path from a camera's frame to the sky grid, on the device and in training alike."""

import math
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

from sunahead.config.lens import Lens
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.imaging.decode import decode_image
from sunahead.imaging.grid import GRID_DIRECTIONS, GRID_PX, Sky
from sunahead.imaging.hdr import develop
from sunahead.imaging.lens import to_pixels
from sunahead.observations import Frame, to_seconds
from sunahead.solar.sun import sun_direction

# Nearer the horizon than 5 degrees there is little but haze and the skyline.
LOWEST_VISIBLE = np.sin(np.radians(5))
MASK_ASPECT_TOLERANCE = 0.03


def height_needed_px(site: Site) -> int:
    """Return the picture height that has two pixels across each of the sky grid's. More adds nothing."""
    return math.ceil(GRID_PX / (site.camera.lens or Lens()).horizon_radius)


class Rectifier:
    """Reduces a frame by area averaging, merges it if it is a bracket, remaps it and masks it.

    `mask` [height, width] uint8, with 255 for sky, stands in for a mask in the site file.
    """

    def __init__(self, site: Site, mask: np.ndarray | None = None) -> None:
        self._site = site
        self._lens = site.camera.lens or Lens()
        self._mask = mask if site.camera.mask is None else _read_mask(site.camera.mask)
        # At this height one pixel of the picture is about one pixel of the grid, so remapping loses nothing.
        self.height_px = round(GRID_PX / 2 / self._lens.horizon_radius)
        self._tables = lru_cache(maxsize=4)(self._build_tables)

    def __call__(self, frame: Frame) -> Sky:
        """Raises SunaheadError for a frame that cannot be used."""
        small = develop(frame, max_height_px=self.height_px)
        table, visible = self._tables(*small.shape[:2])
        rgb = cv2.remap(small, *table, cv2.INTER_LINEAR) * visible[..., None]
        time_s = to_seconds(frame.time) - self._site.camera.clock_ahead_s
        return Sky(time_s, rgb, visible, sun_direction(self._site.site, time_s))

    def check(self, picture: np.ndarray) -> None:
        """Raise the SunaheadError that the lens or the mask would cause for a picture of this size."""
        self._tables(*picture.shape[:2])

    def _build_tables(self, height: int, width: int) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Return where each grid pixel lies in a picture of this size, as (x, y), and which ones show sky."""
        pixels = to_pixels(self._lens, GRID_DIRECTIONS, width, height).astype(np.float32)
        table = (pixels[..., 0].copy(), pixels[..., 1].copy())
        inside = (pixels >= 0).all(-1) & (pixels <= [width - 1, height - 1]).all(-1)
        visible = inside & (GRID_DIRECTIONS[..., 2] > LOWEST_VISIBLE)
        if self._mask is not None:
            mask_height, mask_width = self._mask.shape
            if abs(mask_width * height / (mask_height * width) - 1) > MASK_ASPECT_TOLERANCE:
                raise SunaheadError(
                    f"The mask {self._site.camera.mask} has other proportions than the camera's pictures. "
                    "Restore the camera's resolution, or run `sunahead calibrate` again."
                )
            mask = cv2.resize(self._mask, (width, height), interpolation=cv2.INTER_AREA)
            visible &= cv2.remap(mask, *table, cv2.INTER_LINEAR) > 127
        if not visible.any():
            raise SunaheadError("camera.lens and camera.mask leave no sky. Run `sunahead calibrate` again.")
        visible.flags.writeable = False  # every Sky shares it
        return table, visible


def _read_mask(path: Path) -> np.ndarray:
    try:
        return cv2.cvtColor(decode_image(path.read_bytes()), cv2.COLOR_RGB2GRAY)
    except (OSError, SunaheadError) as error:
        cause = error.strerror if isinstance(error, OSError) else str(error).rstrip(".")
        raise SunaheadError(
            f"The mask {path} cannot be read: {cause}. Copy it there, or correct camera.mask."
        ) from None
