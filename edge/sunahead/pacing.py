"""Doing something once in each interval of a clock that may step."""

from datetime import datetime

from sunahead.observations import to_seconds


class Pace:
    def __init__(self, interval_s: float, early_s: float = 0) -> None:
        """Intervals start `early_s` before whole multiples of `interval_s`."""
        self._interval_s, self._early_s = interval_s, early_s
        self._last: float | None = None

    def due(self, now: datetime) -> bool:
        """Return True once in each interval. A step of the clock, either way, starts a new one."""
        interval = (to_seconds(now) + self._early_s) // self._interval_s
        due, self._last = interval != self._last, interval
        return due
