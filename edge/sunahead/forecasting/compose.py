"""From quantiles and whole paths to a message."""

from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np

from sunahead.config.site import Site
from sunahead.forecasting.message import VALID_FOR_S, Block, Forecast, Horizon, Ramp, SetPoint
from sunahead.forecasting.outcome import Draft
from sunahead.forecasting.ramps import (
    BROKEN_QUICK_VARIANCE,
    COPULA_PATHS,
    copula_paths,
    noise_for,
    ramp_within,
    sample_quantile,
    whole_paths,
)
from sunahead.metrics import CRPS_LEVELS, interpolation_matrix
from sunahead.observations import to_datetime
from sunahead.sampling.history import AHEAD_MIN, LEVELS
from sunahead.solar.plant import Plant

SET_POINT_RISK = 0.05
BROKEN_MIN, BROKEN_STEP = 40, 0.04  # for so long, output has moved by this share of clear sky a minute
_MEAN = interpolation_matrix(LEVELS, CRPS_LEVELS).mean(axis=1)
_LEADS = [timedelta(minutes=minutes) for minutes in range(AHEAD_MIN + 1)]

Span = tuple[int, timedelta, timedelta]  # a block's minutes, and its start and end from the issue time


class Composer:
    """Powers are in the plant's unit: quantiles [AHEAD_MIN, LEVELS], and paths [paths, AHEAD_MIN]."""

    def __init__(self, site: Site, plant: Plant) -> None:
        self._settings, self._unit, self._zone = site.forecast, plant.unit, site.site.zone
        self._name = site.site.name
        self._published = interpolation_matrix(LEVELS, site.forecast.quantiles)
        self._threshold = site.forecast.ramp_threshold_fraction * plant.rating
        # Five significant digits at full power: finer than any meter, and a third the bytes of a float.
        self._decimals = max(4 - int(np.floor(np.log10(plant.rating))), 1)
        capacity = (site.plant and site.plant.ac_limit_kw) or plant.rating
        self._ramp_limit = round(site.forecast.ramp_limit_fraction * capacity, self._decimals + 2)
        self._descent = self._ramp_limit * np.arange(1, AHEAD_MIN + 1)

    def message(self, draft: Draft) -> Forecast:
        issued_at, limit = to_datetime(draft.issued_s), draft.limit
        present = draft.present and self._rounded(draft.present, limit)
        if draft.power is None:
            horizons, ramps, blocks, set_point = self._night(issued_at)
        else:
            paths, block_paths = _paths(draft, draft.power)
            horizons = self._horizons(issued_at, draft.power, draft.clear_sky, limit)
            ramps = self._ramps(paths, present, is_informed=draft.mode != "climatology")
            blocks = self._blocks(issued_at, block_paths, draft.measured, limit)
            set_point = self._set_point(paths, limit * draft.availability)
        return Forecast(
            site=self._name,
            sequence=draft.sequence,
            issued_at=issued_at,
            valid_until=issued_at + timedelta(seconds=VALID_FOR_S),
            mode=draft.mode,
            flags=draft.flags,
            model=draft.label,
            unit=self._unit,
            quantile_levels=self._settings.quantiles,
            horizons=horizons,
            ramps=ramps,
            present=present,
            availability=round(draft.availability, 4),
            blocks=blocks,
            set_point=set_point,
        )

    def _rounded(self, power: float, limit: float) -> float:
        return min(round(float(power), self._decimals), limit) + 0.0

    def _horizons(
        self, issued_at: datetime, power: np.ndarray, clear_sky: np.ndarray, limit: float
    ) -> tuple[Horizon, ...]:
        rows = self._rows(limit, power @ self._published, clear_sky, power @ _MEAN)
        return tuple(
            Horizon(minutes, issued_at + _LEADS[minutes], row[0], row[1], tuple(row[2:]))
            for minutes in self._settings.horizons_min
            for row in [rows[minutes - 1]]
        )

    def _ramps(self, paths: np.ndarray, present: float | None, is_informed: bool) -> tuple[Ramp, ...]:
        """Without any input nothing announces a ramp, so none gets a probability. `drop_p95` stays wide."""
        ramps = [
            ramp_within(paths, present, each, self._threshold) for each in self._settings.ramp_windows_min
        ]
        return tuple(
            ramps if is_informed else (replace(r, down_probability=0.0, up_probability=0.0) for r in ramps)
        )

    def _blocks(
        self, issued_at: datetime, paths: np.ndarray, measured: np.ndarray, limit: float
    ) -> tuple[Block, ...]:
        """Return the blocks from the one in progress to the last that ends within the paths.

        `measured` ends with the present minute. Where it is NaN, each path's first minute stands in.
        """
        spans, past_shares, future_shares = self._block_layout(issued_at)
        means = future_shares @ paths.T + (past_shares @ np.fmax(measured, 0))[:, None]
        if (unmeasured := past_shares @ np.isnan(measured)).any():
            means += unmeasured[:, None] * paths[:, 0]
        means.sort(axis=1)
        rows = self._rows(
            limit, means @ _sample_levels(len(paths), self._settings.quantiles), means.mean(axis=1)
        )
        return tuple(
            Block(minutes, issued_at + start, issued_at + end, row[0], tuple(row[1:]))
            for (minutes, start, end), row in zip(spans, rows, strict=True)
        )

    def _set_point(self, paths: np.ndarray, highest: float) -> SetPoint:
        """A path allows the export s if s - k * limit is within its power at every minute k ahead."""
        allowed = sample_quantile((paths + self._descent).min(axis=1), SET_POINT_RISK)
        return SetPoint(
            self._ramp_limit, SET_POINT_RISK, self._rounded(allowed, round(highest, self._decimals + 2))
        )

    def _night(
        self, issued_at: datetime
    ) -> tuple[tuple[Horizon, ...], tuple[Ramp, ...], tuple[Block, ...], SetPoint]:
        """Return all four parts for an hour without sun, which need no arithmetic."""
        settings, threshold = self._settings, round(self._threshold, 4)
        zeros, spans = (0.0,) * len(settings.quantiles), self._block_layout(issued_at)[0]
        return (
            tuple(
                [Horizon(each, issued_at + _LEADS[each], 0.0, 0.0, zeros) for each in settings.horizons_min]
            ),
            tuple([Ramp(each, threshold, 0.0, 0.0, 0.0) for each in settings.ramp_windows_min]),
            tuple(
                [Block(each, issued_at + start, issued_at + end, 0.0, zeros) for each, start, end in spans]
            ),
            SetPoint(self._ramp_limit, SET_POINT_RISK, 0.0),
        )

    def _rows(self, limit: float, quantiles: np.ndarray, *before: np.ndarray) -> list[list[float]]:
        # Rounding in the matrix product could put two equal quantiles out of order.
        table = np.column_stack([*before, np.maximum.accumulate(quantiles, axis=1)]).round(self._decimals)
        return (table.clip(0, limit) + 0.0).tolist()  # adding zero turns -0.0 into 0.0

    def _block_layout(self, issued_at: datetime) -> tuple[list[Span], np.ndarray, np.ndarray]:
        local = issued_at.astimezone(self._zone)
        return _block_layout(
            self._settings.blocks_min, 60 * local.minute + local.second + local.microsecond / 1e6
        )


def _paths(draft: Draft, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the paths for ramps and the set point, and those for blocks."""
    if draft.sampled is None:
        draw = draft.seed + round(draft.issued_s / 60)
        paths = block_paths = copula_paths(power, draw)
        steps = np.abs(np.diff(draft.measured[-BROKEN_MIN - 1 :]))
        if np.nansum(steps) > BROKEN_MIN * BROKEN_STEP * draft.clear_sky[0]:
            block_paths = copula_paths(power, draw, BROKEN_QUICK_VARIANCE)
    else:
        rng = noise_for(draft.seed, draft.issued_s)
        paths = block_paths = whole_paths(power, draft.sampled, rng, at_least=COPULA_PATHS)
    # Clouds come and go within a block. A plant that cannot give more stays low throughout.
    return paths, np.sort(paths, axis=0) if draft.is_doubtful else block_paths


@lru_cache(maxsize=120)
def _block_layout(
    lengths_min: tuple[int, ...], into_hour_s: float
) -> tuple[list[Span], np.ndarray, np.ndarray]:
    """Return the blocks, and each one's shares [blocks, AHEAD_MIN] of the past and of the coming minutes."""
    edges_s = [
        (length, start_s, start_s + 60 * length)
        for length in lengths_min
        for start_s in np.arange(0, 2 * 3600, 60 * length) - into_hour_s
        if 0 < start_s + 60 * length <= 60 * AHEAD_MIN
    ]
    _, starts_s, ends_s = np.reshape(edges_s, (-1, 3)).T[..., None]
    minute_ends_s = 60.0 * np.arange(1 - AHEAD_MIN, AHEAD_MIN + 1)
    overlaps_s = np.maximum(np.minimum(ends_s, minute_ends_s) - np.maximum(starts_s, minute_ends_s - 60), 0)
    past, future = np.hsplit(overlaps_s / (ends_s - starts_s), 2)
    spans = [(length, timedelta(seconds=start), timedelta(seconds=end)) for length, start, end in edges_s]
    return spans, past.copy(), future.copy()


@lru_cache(maxsize=4)
def _sample_levels(count: int, levels: tuple[float, ...]) -> np.ndarray:
    return interpolation_matrix((np.arange(count) + 0.5) / count, levels)
