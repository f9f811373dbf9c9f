"""The `camera.lens` section."""

from typing import Literal

from pydantic import Field

from sunahead.config.section import Section

Projection = Literal["equidistant", "equisolid", "stereographic", "orthographic"]


class Lens(Section):
    """How directions map to the picture. The device finds every value by itself, as does `calibrate`."""

    projection: Projection = "equidistant"
    """How distance from the centre grows with the angle from the optical axis."""
    centre: tuple[float, float] = (0.5, 0.5)
    """The optical axis (the zenith, for a level camera), as fractions of width and height from top left."""
    horizon_radius: float = Field(0.5, gt=0.05, le=5)
    """Distance from the centre to 90 degrees, as a fraction of height."""
    aspect: float = Field(1, ge=0.4, le=2.5)
    """The horizon's width over its height in the picture. It is 1 unless the pixels are not square."""
    north_deg: float = Field(0, ge=-360, le=360)
    """Direction of north, clockwise from the top of the picture."""
    mirrored: bool = False
    """False when, as seen from below, east lies anticlockwise of north."""
    tilt_deg: float = Field(0, ge=0, le=45)
    """Angle between the optical axis and the zenith."""
    tilt_azimuth_deg: float = Field(0, ge=-360, le=360)
    """Direction the optical axis leans to, clockwise from north."""
    uncertainty_deg: float | None = Field(None, ge=0, le=180)
    """Marks a provisional lens, which the device goes on refining: the standard uncertainty of north."""
