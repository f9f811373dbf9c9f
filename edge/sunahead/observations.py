"""What cameras and meters deliver."""

from dataclasses import dataclass
from datetime import datetime, timezone

import numpy as np

from sunahead.errors import SunaheadError


@dataclass(frozen=True, eq=False)
class Frame:
    """One capture: a single picture or an exposure bracket, each [height, width, 3] uint8 RGB.

    `time` is the stamp as the camera gave it. `exposures_s` holds exposure time times gain for each
    picture, or None when the camera does not report it.
    """

    time: datetime
    images: tuple[np.ndarray, ...]
    exposures_s: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Reading:
    """The whole plant's output in kW, or irradiance in W/m2 at a site without a plant.

    The other fields say what else was known at that time. None means that nothing measures it.
    """

    time: datetime
    value: float
    curtailed: bool = False  # output is being held down, so `value` is less than the plant could give
    availability: float | None = None  # share of the plant that can produce, from 0 to 1
    limit: float | None = None  # the set point in force, in the unit of `value`, whether it binds or not
    irradiance: float | None = None  # W/m2, from a pyranometer beside the meter
    reference: float | None = None  # what an uncurtailed reference inverter gives, scaled to the whole plant
    interval_s: float | None = None  # time between this meter's readings, where the source knows it
    averaged: bool = False  # `value` is the mean of the `interval_s` up to `time`, not a sample


def to_seconds(time: datetime) -> float:
    """Return seconds since 1970 UTC, the form every `*_s` time takes inside the package."""
    if time.utcoffset() is None:
        raise SunaheadError(f"The time {time.isoformat()} has no zone. Give it a tzinfo, such as UTC.")
    return time.timestamp()


def to_datetime(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, timezone.utc)
