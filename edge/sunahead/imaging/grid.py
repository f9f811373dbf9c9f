"""The sky grid that every camera is rectified to: equidistant, north up, east left, horizon at the rim."""

from dataclasses import dataclass

import numpy as np

from sunahead.config.lens import Lens
from sunahead.imaging.lens import pixel_directions, to_pixels

GRID_PX = 128
GRID_LENS = Lens()
GRID_DIRECTIONS = pixel_directions(GRID_LENS, GRID_PX, GRID_PX)
_DIRECTION_ROWS = GRID_DIRECTIONS.reshape(-1, 3).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Sky:
    """A rectified frame. Hashed by identity, so that work done on one frame can be cached."""

    time_s: float  # on the meter's clock
    rgb: np.ndarray  # [GRID_PX, GRID_PX, 3] uint8, black where not visible
    visible: np.ndarray  # [GRID_PX, GRID_PX] bool
    sun: np.ndarray  # [3] east, north, up


def grid_pixels(directions: np.ndarray) -> np.ndarray:
    """Return where unit vectors [..., 3] fall on the grid, as [..., 2] for `cv2.remap`."""
    return to_pixels(GRID_LENS, directions, GRID_PX, GRID_PX).astype(np.float32)


def sun_cosines(sun: np.ndarray) -> np.ndarray:
    """Return the cosine of each grid pixel's angle to the sun."""
    return (_DIRECTION_ROWS @ sun.astype(np.float32)).reshape(GRID_PX, GRID_PX)
