"""What the page shows of one cycle. Nothing is drawn until a browser asks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, islice
from typing import Any

import numpy as np

from sunahead.config.site import Site
from sunahead.forecasting.flags import ADVICE
from sunahead.forecasting.forecaster import Outlook
from sunahead.forecasting.message import Forecast
from sunahead.forecasting.trust import is_grounded
from sunahead.metrics import interval
from sunahead.observations import Frame, to_datetime, to_seconds
from sunahead.sampling.history import MINUTES, PAST_MIN
from sunahead.solar.plant import Plant
from sunahead.statuspage.pictures import annotated_frame, annotated_sky, data_url

PAST_LEAD_MIN = 5  # the earlier forecasts that are drawn behind the measured power
BLOCKS_SHOWN = 3  # of each length
_SHOWN_ELSEWHERE = ("mode", "flags", "problems", "scores", "calibration")


@dataclass(frozen=True, eq=False)
class Snapshot:
    site: Site  # with what self-calibration has found
    taken_s: float  # monotonic
    forecast: Forecast
    outlook: Outlook
    scores: dict[str, Any]
    calibration: dict[str, Any]
    status: dict[str, Any]
    frame: Frame | None
    bands: tuple[tuple[float, float, float], ...]  # from `past_band`

    @property
    def health(self) -> dict[tuple[str, ...], Any]:
        """The status message's single values, by their path in it."""
        return dict(
            _leaves({key: value for key, value in self.status.items() if key not in _SHOWN_ELSEWHERE})
        )

    @cached_property
    def view(self) -> dict[str, Any]:
        """The data that page.js draws."""
        forecast, advice = self.forecast, {str(flag): text for flag, text in ADVICE.items()}
        advice |= self.calibration["remedies"]
        return {
            "issued": self._local(to_seconds(forecast.issued_at)),
            "mode": forecast.mode,
            "usable": is_grounded(forecast),
            "model": forecast.model,
            "unit": forecast.unit,
            "flags": [[flag, advice.get(flag, "")] for flag in forecast.flags],
            "chart": self._chart(),
            "ramps": [vars(ramp) for ramp in forecast.ramps],
            "scores": self.scores,
            "calibration": self.calibration["values"],
            "health": [
                [" ".join(path).replace("_", " "), _text(value)] for path, value in self.health.items()
            ],
            **self._camera(),
            **self._control(),
        }

    def _chart(self) -> dict[str, Any]:
        """Return each line or band as rows of minutes from now and one or two powers."""
        forecast, issued_s = self.forecast, to_seconds(self.forecast.issued_at)
        ahead = [horizon.minutes for horizon in forecast.horizons]
        quantiles = [horizon.quantiles for horizon in forecast.horizons]
        earlier = [((time_s - issued_s) / 60, low, high) for time_s, low, high in self.bands]
        return {
            "clear_sky": _rows(MINUTES, self.outlook.history.clear_sky * Plant(self.site).rating),
            "measured": _rows(MINUTES[:PAST_MIN], self.outlook.measured),
            "outer": _rows(ahead, *interval(forecast.quantile_levels, quantiles, 0.9)),
            "inner": _rows(ahead, *interval(forecast.quantile_levels, quantiles, 0.5)),
            "median": _rows(ahead, interval(forecast.quantile_levels, quantiles, 0)[0]),
            "earlier": sorted(row for row in earlier if -PAST_MIN < row[0] <= 0),
            "earlier_lead": min(ahead, key=_distance_from_past_lead),
        }

    def _camera(self) -> dict[str, Any]:
        sky, frame = self.outlook.sky, self.frame
        if sky is None:
            return {}
        shown = {"sky": data_url(annotated_sky(sky, is_marked=self.site.camera.lens is not None))}
        if frame is None:
            return shown
        time_s = to_seconds(frame.time) - self.site.camera.clock_ahead_s
        picture = annotated_frame(frame.images[0], time_s, sky.visible, self.site)
        return shown | {"frame": data_url(picture), "frame_time": self._local(time_s)}

    def _control(self) -> dict[str, Any]:
        forecast, zone = self.forecast, self.site.site.zone
        blocks = []
        for _, same_length in groupby(forecast.blocks, lambda block: block.minutes):
            for block in islice(same_length, BLOCKS_SHOWN):
                low, high = interval(forecast.quantile_levels, block.quantiles)
                span = f"{block.start.astimezone(zone):%H:%M} to {block.end.astimezone(zone):%H:%M}"
                blocks.append({"span": span, "mean": block.mean, "low": float(low), "high": float(high)})
        return {
            "present": forecast.present,
            "availability": forecast.availability,
            "set_point": forecast.set_point and vars(forecast.set_point),
            "blocks": blocks,
        }

    def _local(self, time_s: float) -> str:
        return f"{to_datetime(time_s).astimezone(self.site.site.zone):%Y-%m-%d %H:%M %Z}"


def past_band(forecast: Forecast) -> tuple[float, float, float]:
    """Return the time and the 90 % interval of the horizon nearest to PAST_LEAD_MIN."""
    horizon = min(forecast.horizons, key=lambda each: _distance_from_past_lead(each.minutes))
    low, high = interval(forecast.quantile_levels, horizon.quantiles)
    return to_seconds(horizon.time), float(low), float(high)


def _distance_from_past_lead(minutes: int) -> int:
    return abs(minutes - PAST_LEAD_MIN)


def _rows(*columns: Any) -> list[list[float]]:
    table = np.column_stack(columns)
    return table[~np.isnan(table).any(axis=1)].round(4).tolist()


def _leaves(tree: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, (*path, key))
        elif value is not None and not isinstance(value, list | tuple):
            yield (*path, key), value


def _text(value: Any) -> str:
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)
