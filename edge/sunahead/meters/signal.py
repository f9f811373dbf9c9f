"""A set point, an availability, a pyranometer or a reference inverter, read beside the power."""

import math
import re
from collections import deque
from dataclasses import replace

from sunahead.config.meter import MeterInput
from sunahead.faults import Fault
from sunahead.meters.channel import FRESH_S, Channel
from sunahead.meters.feed import Feed, holds
from sunahead.meters.total import Total
from sunahead.observations import Reading, to_seconds

KEPT_VALUES = 2000  # of each signal, to go with a logger's late rows: over 2 hours at the default interval
SAME_TIME_S = 1.0  # a signal that is sent along with a reading may be stamped just after it


class Signal:
    """The recent values of one field of a Reading. `to_plant` scales a reference up to the whole plant."""

    def __init__(
        self, name: str, settings: MeterInput, first: Channel, total: Total, to_plant: float
    ) -> None:
        self.problem: str | None = None
        self._name, self._settings, self._total, self._to_plant = name, settings, total, to_plant
        self._feed = first if isinstance(first, Feed) else None
        self._values: deque[tuple[float, float | None, bool]] = deque(
            maxlen=KEPT_VALUES
        )  # time_s, value, curtailed
        self._now_s = -math.inf

    def update(self, now_s: float, news: dict[Feed, list[Reading]], round_ended: bool) -> None:
        if now_s < self._now_s and self._values:  # the clock was set back
            self._values = deque([(now_s, *self._values[-1][1:])], KEPT_VALUES)
        self._now_s = now_s
        readings = news[self._feed] if self._feed else []
        if round_ended:
            present, fault = self._total.read(now_s), self._total.problem
            self.problem = self._with_own_keys(fault) if fault else None
            if present and not self._feed:
                readings = [present]
            elif not present and fault and fault.kind == "rejected":
                self._values.append(
                    (now_s, None, False)
                )  # whatever was meant, the last value no longer holds
        self._values += [
            (to_seconds(reading.time), self._value(reading), reading.curtailed) for reading in readings
        ]

    def add_to(self, reading: Reading) -> Reading:
        time_s, max_age_s = to_seconds(reading.time), math.inf if holds(self._settings) else FRESH_S
        entry = next((entry for entry in reversed(self._values) if entry[0] <= time_s + SAME_TIME_S), None)
        if entry is None or time_s - entry[0] > max_age_s:
            return reading
        _, value, curtailed = entry
        if self._name in ("limit", "availability"):  # of two sources, the lower is the safer
            reading = replace(reading, curtailed=reading.curtailed or curtailed)
            value = min((v for v in (value, getattr(reading, self._name)) if v is not None), default=None)
        return reading if value is None else replace(reading, **{self._name: value})  # type: ignore[arg-type]

    def _value(self, reading: Reading) -> float | None:
        if self._name == "reference":
            share = 1 if reading.availability is None else reading.availability
            return None if reading.curtailed or not share else reading.value / share * self._to_plant
        if self._settings.sunspec and self._name != "irradiance":
            return getattr(reading, self._name)
        return reading.value if math.isfinite(reading.value) else None

    def _with_own_keys(self, fault: Fault) -> str:
        key = f"meter.{self._name}"
        return f"{key}: " + re.sub(r"\bmeter(?=\.(unit|scale|sunspec|modbus|mqtt|csv)\b)", key, fault.message)
