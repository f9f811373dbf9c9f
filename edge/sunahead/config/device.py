"""The `device` section."""

from pathlib import Path

from pydantic import Field

from sunahead.config.section import Section, SitePath

INSTALLED_STATE_DIR = Path("/var/lib/sunahead")


def _default_state_dir() -> Path:
    return INSTALLED_STATE_DIR if INSTALLED_STATE_DIR.is_dir() else Path.home() / ".local/state/sunahead"


class DeviceSettings(Section):
    """The computer that runs the service."""

    state_dir: SitePath = Field(default_factory=_default_state_dir)
    """Holds installed models, engines, what the device has learned, and forecasts not yet delivered.
    Default: /var/lib/sunahead where that exists, else ~/.local/state/sunahead."""
    check_clock: bool = True
    """Flag forecasts while the system reports its clock as unsynchronised. Turn it off only where
    something that the kernel does not know of keeps the time, as in some virtual machines."""
    issue_delay_s: float = Field(2, ge=0, le=50)
    """How long after each whole minute to wait for that minute's frame and reading."""
