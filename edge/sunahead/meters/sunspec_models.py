"""The models that are read. Offsets count from a model's ID, as the SunSpec Alliance gives them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from sunahead.meters.channel import State
from sunahead.meters.modbus import to_number, width_of

MAX_EXPONENT = 10  # of a scale factor


@dataclass(frozen=True)
class Point:
    offset: int
    kind: str = "uint16"
    scale: int | None = None  # the offset of its power of ten

    @property
    def end(self) -> int:
        return max(self.offset + width_of(self.kind), (self.scale or 0) + 1)

    def of(self, registers: list[int]) -> float:
        """Return its value, or NaN where the device does not implement it."""
        number = to_number(registers[self.offset :], self.kind)
        exponent = 0 if self.scale is None else to_number(registers[self.scale :], "int16")
        return number * 10**exponent if abs(exponent) <= MAX_EXPONENT else math.nan


@dataclass(frozen=True)
class Layout:
    """A model that measures power in W, or irradiance in W/m2."""

    value: Point
    state: int | None = None  # inverters only
    states: Mapping[int, State] = field(default_factory=dict)  # by code; any other code is running
    throttled: int | None = None  # the state's code for that
    throttle_percent: Point | None = None
    substitute: Point | None = None  # read where `value` is not implemented

    @property
    def count(self) -> int:
        return max((self.substitute or self.value).end, (self.state or 0) + 1)


STATES_100: dict[int, State] = {
    1: "stopped",
    2: "sleeping",
    3: "stopped",
    6: "stopped",
    7: "fault",
    8: "stopped",
}
STATES_701 = {code - 1: state for code, state in STATES_100.items()}  # the same list, counted from 0

POWER = {
    **dict.fromkeys((101, 102, 103), Layout(Point(14, "int16", 15), 38, STATES_100, throttled=5)),
    **dict.fromkeys((111, 112, 113), Layout(Point(22, "float32"), 48, STATES_100, throttled=5)),
    701: Layout(Point(10, "int16", 116), 4, STATES_701, throttled=4, throttle_percent=Point(110)),
    **dict.fromkeys((201, 202, 203, 204), Layout(Point(18, "int16", 22))),
    **dict.fromkeys((211, 212, 213, 214), Layout(Point(28, "float32"))),
}
IRRADIANCE = dict.fromkeys((302, 308), Layout(Point(2)))  # GHI
# Beside a plant, a sensor in the modules' plane (POAI) serves as well.
LIGHT_ON_PLANT = IRRADIANCE | {302: Layout(Point(2), substitute=Point(3))}
RATING_W = {120: Point(3, scale=4), 702: Point(2, scale=45)}  # WRtg, WMaxRtg
MAX_W = {121: Point(2, scale=22), 702: Point(26, scale=45)}  # WMax, which a limit is a percentage of
# WMaxLimPct, and the switch that is 1 while it is in force.
LIMIT_PERCENT = {123: (Point(5, scale=23), Point(9)), 704: (Point(15, scale=54), Point(14))}
