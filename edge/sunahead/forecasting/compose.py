"""From clear-sky indices to the powers that a message holds."""

from datetime import datetime, timedelta

import numpy as np

from sunahead.config.site import Site
from sunahead.forecasting.message import Block, Horizon, Ramp, SetPoint
from sunahead.forecasting.ramps import ramp_within
from sunahead.metrics import CRPS_LEVELS, interpolation_matrix
from sunahead.sampling.history import AHEAD_MIN, LEVELS
from sunahead.solar.plant import Plant

_MEAN = interpolation_matrix(LEVELS, CRPS_LEVELS).mean(axis=1)
SET_POINT_RISK = 0.05


class Composer:
    def __init__(self, site: Site, plant: Plant) -> None:
        settings, self._zone = site.forecast, site.site.zone
        self._ramp_limit = settings.ramp_limit_fraction * (
            (site.plant and site.plant.ac_limit_kw) or plant.rating
        )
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

    def ramps(self, paths: np.ndarray, present: float | None) -> tuple[Ramp, ...]:
        threshold = self._settings.ramp_threshold_fraction * self._plant.rating
        return tuple(
            ramp_within(paths, present, minutes, threshold) for minutes in self._settings.ramp_windows_min
        )

    def blocks(self, issued_at: datetime, paths: np.ndarray, measured: np.ndarray) -> tuple[Block, ...]:
        """Return the blocks from the one in progress to the last that ends within the paths."""
        past = measured[-AHEAD_MIN:]
        whole = np.hstack([np.where(np.isnan(past), paths[:, :1], np.maximum(past, 0)), paths])
        minute, blocks = issued_at.replace(second=0, microsecond=0), []
        for length in self._settings.blocks_min:
            for first in range(
                -(issued_at.astimezone(self._zone).minute % length), AHEAD_MIN - length + 1, length
            ):
                means = whole[:, AHEAD_MIN + first : AHEAD_MIN + first + length].mean(axis=1)
                row = np.append(means.mean(), np.quantile(means, self._settings.quantiles))
                mean, *quantiles = row.round(self._decimals).tolist()
                start = minute + timedelta(minutes=first)
                blocks.append(Block(length, start, start + timedelta(minutes=length), mean, tuple(quantiles)))
        return tuple(blocks)

    def set_point(self, paths: np.ndarray) -> SetPoint:
        highest = (paths + self._ramp_limit * np.arange(1, AHEAD_MIN + 1)).min(axis=1)
        power = min(float(np.quantile(highest, SET_POINT_RISK)), self._plant.limit)
        return SetPoint(round(self._ramp_limit, self._decimals), SET_POINT_RISK, round(power, self._decimals))
