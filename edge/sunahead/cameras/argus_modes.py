"""Which of a Jetson sensor's modes to use, from the list that nvarguscamerasrc prints as it starts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sunahead.config.camera import ArgusCamera
from sunahead.errors import SunaheadError

# Outside this range, older releases of gstnvarguscamerasrc.cpp expose automatically and carry on.
SHORTEST_US, LONGEST_US = 34, 358_733
HEIGHT_PX = 960  # under MAX_HEIGHT_PX, so that the hardware does all the scaling
_LISTED = re.compile(r"(\d+) x (\d+) FR = .*?Duration = (\d+).*?Exposure Range min (\d+), max (\d+)")


@dataclass(frozen=True)
class SensorMode:
    """The defaults stand for a mode of which only the number is known."""

    number: int
    width_px: int = 1280
    height_px: int = 960
    frame_ns: int = 1  # the shortest frame
    shortest_ns: int = 0
    longest_ns: int = LONGEST_US * 1000


@dataclass(frozen=True)
class Plan:
    """The settings, brought within what the sensor does."""

    sensor_mode: int
    size_px: tuple[int, int]
    frames_per_s: int
    exposures_us: tuple[int, ...]


def parse_modes(printed: str) -> list[SensorMode]:
    return [SensorMode(number, *map(int, found)) for number, found in enumerate(_LISTED.findall(printed))]


def make_plan(settings: ArgusCamera, modes: Sequence[SensorMode]) -> Plan:
    mode = _choose(settings.sensor_mode, modes)
    height_px = min(HEIGHT_PX, mode.height_px) // 2 * 2
    width_px = round(height_px * mode.width_px / mode.height_px / 4) * 4  # NV12 rows are padded to 4 bytes
    frames_per_s = max(min(settings.frames_per_s, round(1e9 / mode.frame_ns)), 1)
    shortest_us = max(SHORTEST_US, -(-mode.shortest_ns // 1000))
    longest_us = min(LONGEST_US, mode.longest_ns // 1000, 10**6 // frames_per_s)
    exposures_us = {min(max(wanted_us, shortest_us), longest_us) for wanted_us in settings.exposures_us}
    size_px = settings.size_px or (width_px, height_px)
    return Plan(mode.number, size_px, frames_per_s, tuple(sorted(exposures_us)))


def _choose(number: int | None, modes: Sequence[SensorMode]) -> SensorMode:
    if not modes:
        return SensorMode(number or 0)
    if number is None:
        # The list does not tell binning from cropping, but no mode sees more than the tallest.
        return max(modes, key=lambda mode: (mode.height_px, mode.width_px))
    if number >= len(modes):
        listed = ", ".join(f"{mode.number} ({mode.width_px} x {mode.height_px})" for mode in modes)
        raise SunaheadError(f"The sensor has no mode {number}. Set camera.argus.sensor_mode to {listed}.")
    return modes[number]
