"""The `camera` section."""

from pydantic import Field

from sunahead.config.lens import Lens
from sunahead.config.section import Section, SitePath


class CameraSettings(Section):
    """The sky camera."""

    lens: Lens | None = None
    """Without it, a centred north-up fisheye is assumed and forecasts are flagged."""
    mask: SitePath | None = None
    """A picture with the frames' proportions: white for sky, black for buildings, masts and trees."""
    clock_ahead_s: float = Field(0, ge=-86400, le=86400)
    """How far the stamps on frames are ahead of the meter's clock."""
