"""The frames and readings that a forecaster holds, and the ones that it had to skip."""

import copy
from dataclasses import dataclass, field

import numpy as np

from sunahead.forecasting.flags import Flag
from sunahead.forecasting.readings import KEPT_MIN, ReadingLog
from sunahead.forecasting.timeline import Timeline
from sunahead.imaging.grid import Sky
from sunahead.sampling.history import SKY_HISTORY_MIN

SKIP_FLAGGED_S = 120


@dataclass(eq=False)
class Inputs:
    skies: Timeline[Sky] = field(default_factory=Timeline)
    readings: ReadingLog = field(default_factory=ReadingLog)
    skips: dict[Flag, Timeline[Flag]] = field(default_factory=dict)
    asked_s: float = -np.inf  # the latest issue time so far

    def skip(self, time_s: float, flag: Flag) -> None:
        self.skips.setdefault(flag, Timeline()).add(time_s, flag)

    def skips_until(self, at_s: float) -> set[Flag]:
        # Back to the previous forecast at least, so that no skip goes unflagged when forecasts are sparse.
        since_s = min(max(self.asked_s, at_s - 60 * SKY_HISTORY_MIN), at_s - SKIP_FLAGGED_S)
        return {flag for flag, skips in self.skips.items() if skips.between(since_s, at_s)}

    def move_on(self, at_s: float) -> None:
        """Let go of inputs that no later forecast can use. Only asking does this, never a later input."""
        self.asked_s = max(at_s, self.asked_s)
        self.readings.drop_until(at_s - 60 * KEPT_MIN)
        timelines: list[Timeline] = [self.skies, *self.skips.values()]
        for timeline in timelines:
            timeline.drop_until(at_s - 60 * SKY_HISTORY_MIN)

    def fork(self) -> "Inputs":
        return Inputs(copy.copy(self.skies), copy.copy(self.readings))
