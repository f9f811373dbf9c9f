"""What a model is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sunahead.bundles.manifest import AHEAD_MIN
from sunahead.imaging.grid import Sky

PAST_MIN = 120
SKY_HISTORY_MIN = 120
MINUTES = np.arange(1 - PAST_MIN, AHEAD_MIN + 1)
NOW = PAST_MIN - 1  # where the issue time stands in MINUTES
# The levels at which every model states quantiles. A site's own are interpolated from them.
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])


@dataclass(frozen=True, eq=False)
class History:
    """All that is known at the issue time, free of the site's units."""

    issued_s: float
    skies: tuple[Sky, ...]  # the last SKY_HISTORY_MIN minutes, oldest first; empty without a camera
    index: np.ndarray  # [PAST_MIN] mean clear-sky index of the 60 s up to each minute; NaN if unknown
    clear_sky: np.ndarray  # [MINUTES] clear-sky power over the rating
    sun: np.ndarray  # [MINUTES, 3] east, north, up
    # [MINUTES] clear-sky power before the AC limit, over the rating. None: the plant does not clip.
    unclipped: np.ndarray | None = None
    ceiling: float = np.inf  # the AC limit over the rating
    # [points, 2] east and north of the camera, spread evenly over the plant
    footprint_m: np.ndarray = field(default_factory=lambda: np.zeros((1, 2)))


@dataclass(frozen=True, eq=False)
class Pictures:
    leads_min: tuple[int, ...]
    rgb: np.ndarray  # [futures, leads, height, width, 3] uint8, laid out like the sky grid
    contribution: np.ndarray | None = None  # [futures, leads, height, width] IP-U-Net's share of each pixel


@dataclass(frozen=True, eq=False)
class ShadeMap:
    """The chance that a cloud hides the sun, on the ground around the camera."""

    leads_min: tuple[int, ...]
    chance: np.ndarray  # [leads, px, px] 0 to 1; north up, east right, the camera in the centre
    half_width_m: float


@dataclass(frozen=True, eq=False)
class Futures:
    """Clear-sky indices for minutes 1 to the model's reach: sampled paths, direct quantiles, or both."""

    paths: np.ndarray | None = None  # [futures, reach]
    quantiles: np.ndarray | None = None  # [reach, LEVELS]
    # Decodes the first so many futures. It uses the back end, so call it on the forecasting thread.
    pictures: Callable[[int], Pictures] | None = None
    shade: Callable[[], ShadeMap] | None = None  # on that thread too


class Sampler(Protocol):
    def sample(self, history: History, futures: int, rng: np.random.Generator) -> Futures:
        """Needs at least one sky; the index may be all NaN."""
