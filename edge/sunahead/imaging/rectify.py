"""The one path from a camera's frame to the sky grid, on the device and in training alike."""

import cv2
import numpy as np

from sunahead.config.lens import Lens
from sunahead.config.site import Site
from sunahead.imaging.grid import GRID_DIRECTIONS, GRID_PX, Sky
from sunahead.imaging.lens import to_pixels
from sunahead.observations import Frame, to_seconds
from sunahead.solar.sun import sun_direction

# Nearer the horizon than 5 degrees there is little but haze and the skyline.
LOWEST_VISIBLE = np.sin(np.radians(5))


class Rectifier:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._lens = site.camera.lens or Lens()

    def __call__(self, frame: Frame) -> Sky:
        image = frame.images[0]
        height = min(image.shape[0], round(GRID_PX / 2 / self._lens.horizon_radius))
        width = round(image.shape[1] * height / image.shape[0])
        small = cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)
        table = to_pixels(self._lens, GRID_DIRECTIONS, width, height).astype(np.float32)
        inside = (table >= 0).all(-1) & (table <= [width - 1, height - 1]).all(-1)
        visible = inside & (GRID_DIRECTIONS[..., 2] > LOWEST_VISIBLE)
        rgb = cv2.remap(small, table[..., 0], table[..., 1], cv2.INTER_LINEAR) * visible[..., None]
        time_s = to_seconds(frame.time) - self._site.camera.clock_ahead_s
        return Sky(time_s, rgb, visible, sun_direction(self._site.site, time_s))
