"""Bright spots that may be the sun, and what they say about a lens."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sunahead.config.lens import Lens
from sunahead.config.site import Location
from sunahead.imaging.lens import to_directions
from sunahead.solar.sun import sun_direction

WHITE_SHARE = 0.9  # of the camera's white, which the sun reaches and a gap in the overcast does not
STILL_SHARE = 0.005  # of the picture's height, which the sun crosses in about four minutes


@dataclass(frozen=True, eq=False)
class Sightings:
    """In order of time. Indexing with a slice or a mask gives fewer of them."""

    size: tuple[int, int]  # the pictures' width and height
    stamps_s: np.ndarray  # [n] on the camera's clock
    pixels: np.ndarray  # [n, 2]
    suns: np.ndarray  # [n, 3] where the sun stood: east, north, up

    def __len__(self) -> int:
        return len(self.stamps_s)

    def __getitem__(self, which: slice | np.ndarray) -> "Sightings":
        return Sightings(self.size, self.stamps_s[which], self.pixels[which], self.suns[which])

    @property
    def span_s(self) -> float:
        return float(np.ptp(self.stamps_s)) if len(self) else 0.0

    def at_clock(self, location: Location, ahead_s: float) -> "Sightings":
        """Return them with the sun placed for a camera whose clock is so far ahead."""
        return replace(self, suns=sun_direction(location, self.stamps_s - ahead_s))

    def directions(self, lens: Lens) -> np.ndarray:
        return to_directions(lens, self.pixels, *self.size)

    def misses_deg(self, lens: Lens) -> np.ndarray:
        return angles_deg(self.directions(lens), self.suns)


def angles_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(np.clip((first * second).sum(-1), -1, 1)))


def are_white(levels: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return which spots are as bright as this camera's brightest."""
    return np.asarray(levels) >= WHITE_SHARE * (np.quantile(levels, 0.9) if len(levels) else 0)
