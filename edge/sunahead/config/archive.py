"""The `archive` section."""

from pydantic import Field

from sunahead.config.section import Section, SitePath


class ArchiveSettings(Section):
    """Present to keep frames, readings and forecasts for retraining. Put it on an SSD, not an SD card."""

    path: SitePath | None = None
    """A new or empty folder. Default: sites/SITE/archive in `device.state_dir`."""
    max_gb: float = Field(20, gt=0)
    """The oldest days are deleted to stay under this size."""
    min_free_gb: float = Field(2, ge=0)
    """Space to leave free on the disk."""
    frame_height_px: int = Field(384, ge=64, le=4096)
    """Higher frames are reduced to this."""
    frame_interval_s: float = Field(60, ge=1, le=3600)
    """One frame is kept from each interval of this length. Set it to camera.interval_s to keep them all."""
