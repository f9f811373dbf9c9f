"""The `plant` section."""

from typing import Annotated

from pydantic import Field, model_validator

from sunahead.config.outline import MAX_CORNERS, MAX_DISTANCE_M
from sunahead.config.section import Section, SitePath

Offset = Annotated[float, Field(ge=-MAX_DISTANCE_M, le=MAX_DISTANCE_M)]


class Tracker(Section):
    """A single-axis tracker. The array's tilt and azimuth then describe its axis."""

    max_angle_deg: float = Field(60, gt=0, le=90)
    """Furthest rotation from level."""
    backtrack: bool = True
    """Whether rows turn back at low sun so as not to shade each other."""
    ground_coverage_ratio: float = Field(0.35, gt=0, le=1)
    """Row width over row spacing."""


class Array(Section):
    """Modules that share one orientation."""

    dc_kw: float = Field(gt=0)
    """Nameplate power of the modules."""
    tilt_deg: float = Field(0, ge=0, le=90)
    """Tilt from level."""
    azimuth_deg: float = Field(180, ge=0, le=360)
    """Direction the modules face, clockwise from north."""
    performance_ratio: float = Field(0.85, gt=0, le=1.5)
    """Output at 1000 W/m2 on the array, over dc_kw."""
    tracker: Tracker | None = None
    """Present for a single-axis tracker."""


class PlantSettings(Array):
    """The plant behind the meter. Leave it out to forecast irradiance for a level pyranometer."""

    ac_limit_kw: float | None = Field(None, gt=0)
    """Most the inverters or the grid connection deliver. Default: 1.2 times the modules' nameplate power."""
    more_arrays: tuple[Array, ...] = Field((), max_length=64)
    """Further arrays behind the same meter, when not all face the same way."""
    outline_m: tuple[tuple[Offset, Offset], ...] | None = Field(None, min_length=1, max_length=MAX_CORNERS)
    """The plant's corners in order, each as [east, north] in metres from the camera. Default: a point at the
    camera."""
    outline_file: SitePath | None = None
    """A GeoJSON file with the plant's polygons, in place of outline_m. The camera stands at the site's
    latitude and longitude."""

    @property
    def arrays(self) -> tuple[Array, ...]:
        return (self, *self.more_arrays)

    @property
    def total_dc_kw(self) -> float:
        return sum(array.dc_kw for array in self.arrays)

    @model_validator(mode="after")
    def _limit_is_in_kilowatts(self) -> "PlantSettings":
        if self.ac_limit_kw is not None and not 0.05 <= self.ac_limit_kw / self.total_dc_kw <= 20:
            raise ValueError("ac_limit_kw and dc_kw differ more than twentyfold; give both in kW")
        return self
