"""One day at one site, the unit in which data is stored, split and scored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sunahead.config.site import Site
from sunahead.imaging.grid import Sky
from sunahead.sampling.history import AHEAD_MIN, PAST_MIN, SKY_HISTORY_MIN, History


@dataclass(frozen=True, eq=False)
class Day:
    """Rows are consecutive minutes, with PAST_MIN spare before the first case, AHEAD_MIN after the last."""

    site: Site
    date: str  # local, as 2017-03-14
    times_s: np.ndarray  # [minutes]
    power: np.ndarray  # [minutes] mean of the 60 s up to each time, in the plant's unit; NaN if unknown
    index: np.ndarray  # [minutes] the same as a clear-sky index
    clear_sky: np.ndarray  # [minutes] over the rating
    sun: np.ndarray  # [minutes, 3]
    frame_times_s: np.ndarray  # [frames] rising, on the meter's clock
    frames: np.ndarray  # [frames, GRID_PX, GRID_PX, 3] uint8, memory-mapped when stored
    visible: np.ndarray  # [GRID_PX, GRID_PX] bool

    def sky(self, number: int) -> Sky:
        return self._skies[number]

    @cached_property
    def _skies(self) -> list[Sky]:
        suns = np.stack([np.interp(self.frame_times_s, self.times_s, axis) for axis in self.sun.T], -1)
        parts = zip(self.frame_times_s, self.frames, suns, strict=True)
        return [Sky(float(time_s), rgb, self.visible, sun) for time_s, rgb, sun in parts]

    def history(self, row: int) -> History:
        """Return what the Forecaster would hand a model at `times_s[row]`."""
        issued_s = float(self.times_s[row])
        first, last = np.searchsorted(
            self.frame_times_s, [issued_s - 60 * SKY_HISTORY_MIN, issued_s], "right"
        )
        start, span = row + 1 - PAST_MIN, slice(row + 1 - PAST_MIN, row + 1 + AHEAD_MIN)
        skies = tuple(self._skies[first:last])
        return History(issued_s, skies, self.index[start : row + 1], self.clear_sky[span], self.sun[span])

    def future_index(self, row: int) -> np.ndarray:
        """Return the truth for minutes 1 to AHEAD_MIN after `row`."""
        return self.index[row + 1 : row + 1 + AHEAD_MIN]
