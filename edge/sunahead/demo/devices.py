"""A camera and a meter that look at a simulated site, for the demo and the soak benchmark."""

from collections.abc import Callable
from datetime import datetime
from typing import Generic, TypeVar

from sunahead.faults import Faults
from sunahead.observations import to_datetime, to_seconds

Item = TypeVar("Item")


class EveryMinute(Generic[Item]):
    """Gives `observe(time)` for each whole minute since the last poll, reaching back `recall_min` at most."""

    def __init__(self, observe: Callable[[datetime], Item], recall_min: int = 1) -> None:
        self.faults = Faults()
        self._observe, self._recall_min = observe, recall_min
        self._given_min = 0

    def poll(self, now: datetime) -> list[Item]:
        now_min = int(to_seconds(now) // 60)
        new = (
            self._recall_min
            if now_min < self._given_min
            else min(now_min - self._given_min, self._recall_min)
        )
        self._given_min = now_min
        return [self._observe(to_datetime(60 * minute)) for minute in range(now_min - new + 1, now_min + 1)]

    def close(self) -> None:
        pass
