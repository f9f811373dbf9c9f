"""The futures behind a forecast, as the Python API gives them."""

from functools import cached_property

import cv2
import numpy as np

from sunahead.errors import SunaheadError
from sunahead.imaging.grid import GRID_PX
from sunahead.sampling.history import Futures


class ForecastFutures:
    """`power` is [futures, 60] in the plant's unit, and has the published quantiles at every minute.

    Skies are drawn on the model's back end, so ask for them on the thread that forecasts.
    """

    def __init__(self, power: np.ndarray, sampled: Futures) -> None:
        self.power, self._pictures = power, sampled.pictures

    @cached_property
    def leads_min(self) -> tuple[int, ...]:
        """The minutes ahead that have a sky; none if the model draws no skies."""
        return tuple(self._pictures(1).leads_min) if self._pictures else ()

    def skies(self, count: int) -> np.ndarray:
        """Return [count, leads, 128, 128, 3] uint8 RGB on the sky grid. Sky `n` gave `power[n]`."""
        if not 0 <= count <= len(self.power):
            raise SunaheadError(
                f"Ask for 0 to {len(self.power)} skies, not {count}. Raise forecast.futures to have more."
            )
        if self._pictures is None or count == 0:
            return np.zeros((count, len(self.leads_min), GRID_PX, GRID_PX, 3), np.uint8)
        rgb = self._pictures(count).rgb
        if rgb.shape[2:4] == (GRID_PX, GRID_PX):
            return rgb
        return np.array([[cv2.resize(picture, (GRID_PX, GRID_PX)) for picture in future] for future in rgb])
