"""Recorded frames and readings through a Forecaster, in the order a device would have met them."""

import heapq
import logging
from collections.abc import Iterator, Sequence

import numpy as np

from sunahead.errors import SunaheadError
from sunahead.files.frames import FrameFiles, read_frame
from sunahead.files.power import PowerSeries
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.message import Forecast
from sunahead.forecasting.outcome import Draft
from sunahead.observations import Reading, to_datetime, to_seconds

BREAK_H = 6  # a longer spell without any input is a break in the recording, not an outage
NAMED_FRAMES = 10  # so many unusable frames are logged one by one

log = logging.getLogger(__name__)


class Replay:
    """Iterate over it for the forecasts. Frames are read one at a time, as their stamps are reached."""

    def __init__(
        self,
        forecaster: Forecaster,
        frames: Sequence[FrameFiles],
        power: PowerSeries | None,
        every_min: int = 1,
    ) -> None:
        self._forecaster, self._frames = forecaster, frames
        self._series = [each for each in (power, power and power.unmetered) if each]
        ahead_s = forecaster.site.camera.clock_ahead_s
        self._frame_times_s = np.array([to_seconds(frame.time) - ahead_s for frame in frames])
        times_s = np.concatenate([self._frame_times_s, *(each.times_s for each in self._series)])
        minutes = np.unique(np.ceil(times_s / 60).astype(int))
        recordings = np.split(minutes, np.flatnonzero(np.diff(minutes) > 60 * BREAK_H) + 1)
        self.breaks = len(recordings) - 1
        self._spans = [
            range(-(-part[0] // every_min) * every_min, part[-1] + 1, every_min) for part in recordings
        ]

    def __len__(self) -> int:
        return sum(map(len, self._spans))

    def __iter__(self) -> Iterator[Forecast]:
        return (self._forecaster.composer.message(draft) for draft in self.drafts())

    def drafts(self) -> Iterator[Draft]:
        """Yield the forecasts before they are put into messages."""
        frames = zip(self._frame_times_s, self._frames, strict=True)
        readings = [zip(each.times_s, each.readings(), strict=True) for each in self._series]
        issues = ((60.0 * minute, None) for span in self._spans for minute in span)
        # The merge is stable, so an input stamped at an issue time comes before that forecast.
        for time_s, event in heapq.merge(frames, *readings, issues, key=lambda pair: pair[0]):
            if isinstance(event, FrameFiles):
                self._add_frame(event, time_s)
            elif isinstance(event, Reading):
                self._forecaster.add_reading(event)
            else:
                yield self._forecaster.draft(to_datetime(time_s))

    def _add_frame(self, files: FrameFiles, time_s: float) -> None:
        forecaster = self._forecaster
        try:
            if forecaster.add_frame(read_frame(files, forecaster.site)):
                return
            reason = f"{files.paths[0]}: {forecaster.frame_error}"
        except SunaheadError as error:
            forecaster.skip_frame(to_datetime(time_s))
            reason = str(error)
        if forecaster.counts["frames_skipped"] <= NAMED_FRAMES:
            log.warning("Skipped %s", reason)
