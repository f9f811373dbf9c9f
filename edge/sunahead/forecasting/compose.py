"""From clear-sky indices to the powers that a message holds."""

from datetime import datetime, timedelta

import numpy as np

from sunahead.config.forecast import ForecastSettings
from sunahead.forecasting.message import Horizon, Ramp
from sunahead.forecasting.ramps import ramp_within, whole_paths
from sunahead.metrics import CRPS_LEVELS, interpolation_matrix
from sunahead.sampling.history import LEVELS
from sunahead.solar.plant import Plant

_MEAN = interpolation_matrix(LEVELS, CRPS_LEVELS).mean(axis=1)


class Composer:
    def __init__(self, settings: ForecastSettings, plant: Plant) -> None:
        self._settings, self._plant = settings, plant
        self._published = interpolation_matrix(LEVELS, settings.quantiles)
        # Five significant digits at full power: finer than any meter, and a third the bytes of a float.
        self._decimals = max(4 - int(np.floor(np.log10(plant.rating))), 1)

    def horizons(self, issued_at: datetime, power: np.ndarray, clear_sky: np.ndarray) -> tuple[Horizon, ...]:
        """Return the published horizons of `power` [AHEAD_MIN, LEVELS]."""
        # Rounding in the matrix product could put two equal quantiles out of order.
        quantiles = np.maximum.accumulate(power @ self._published, axis=1)
        table = np.column_stack([clear_sky, power @ _MEAN, quantiles]).round(self._decimals)
        rows = (np.clip(table, 0, self._plant.limit) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
        return tuple(
            Horizon(minutes, issued_at + timedelta(minutes=minutes), row[0], row[1], tuple(row[2:]))
            for minutes in self._settings.horizons_min
            for row in [rows[minutes - 1]]
        )

    def ramps(
        self, power: np.ndarray, sampled: np.ndarray | None, present: float | None, rng: np.random.Generator
    ) -> tuple[Ramp, ...]:
        windows_min = self._settings.ramp_windows_min
        threshold = self._settings.ramp_threshold_fraction * self._plant.rating
        paths = whole_paths(power[: max(windows_min, default=1)], sampled, rng)
        return tuple(ramp_within(paths, present, minutes, threshold) for minutes in windows_min)
