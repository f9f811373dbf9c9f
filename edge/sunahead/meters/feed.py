"""Sources that deliver by themselves, an MQTT topic or a CSV file, as a channel."""

import math
from collections import deque
from datetime import datetime

from sunahead.config.meter import AvailabilityInput, LimitInput, MeterInput
from sunahead.config.site import Site
from sunahead.faults import Fault
from sunahead.meters import Meter
from sunahead.meters.channel import FIRST_SAMPLE_S, FRESH_S, Sample
from sunahead.observations import Reading, to_seconds


def holds(settings: MeterInput) -> bool:
    """Whether a value stands until the next, as one does that is only sent when it changes."""
    return isinstance(settings, LimitInput | AvailabilityInput) and bool(settings.mqtt or settings.csv)


def open_stream(site: Site, settings: MeterInput) -> Meter:
    # Each is imported when chosen, so that a site carries no library it does not use.
    if settings.mqtt:
        from sunahead.meters.mqtt import SubscribedMeter

        return SubscribedMeter(site, settings.mqtt, settings)
    from sunahead.meters.growing_csv import GrowingCsv

    assert settings.csv
    return GrowingCsv(site, settings.csv, settings)


def silence(settings: MeterInput) -> str:
    """Return what to check when a source sends nothing and reports no fault either."""
    if settings.mqtt:
        return (
            f"Check that something publishes on {settings.mqtt.topic}{', retained' * holds(settings)}, and "
            "that the broker's access list lets it write there and this device read."
        )
    return (
        f"Check that the logger still writes to {settings.csv.path}." if settings.csv else "Check the meter."
    )


def usual_gap_s(times_s: deque[float]) -> float:
    """Return a source's pace from its last three times. The shorter gap counts, as one may be an outage."""
    return min(times_s[-1] - times_s[-2], times_s[-2] - times_s[-3]) if len(times_s) >= 3 else 0


class Feed:
    def __init__(self, site: Site, settings: MeterInput) -> None:
        self.name = settings.mqtt.topic if settings.mqtt else str(settings.csv and settings.csv.path)
        self.stream, self._settings = open_stream(site, settings), settings
        self._reading: Reading | None = None
        self._fault: Fault | None = None  # since that reading
        self._started_s = math.inf
        self._stamps_s: deque[float] = deque(maxlen=3)

    def take(self, now: datetime) -> list[Reading]:
        self._started_s = min(self._started_s, to_seconds(now))
        readings, faults = self.stream.poll(now), self.stream.faults.take()
        self._stamps_s += [to_seconds(reading.time) for reading in readings]
        if readings:
            self._reading, self._fault = readings[-1], None
        elif faults:
            self._fault = faults[-1]
        return readings

    def latest(self, now_s: float) -> Sample | Fault | None:
        if reading := self._reading:
            is_fresh = abs(now_s - to_seconds(reading.time)) <= max(FRESH_S, 2 * usual_gap_s(self._stamps_s))
            if not self._fault if holds(self._settings) else is_fresh:
                return Sample(reading.value, reading.curtailed)
        elif not self._fault and now_s - self._started_s < FIRST_SAMPLE_S:
            return None
        return self._fault or Fault("unreachable", f"Nothing recent has come. {silence(self._settings)}")
