"""Where frames come from: a watched folder, or a camera driven in a process of its own."""

from datetime import datetime
from typing import TYPE_CHECKING, Protocol

from sunahead.config.camera import FolderCamera
from sunahead.faults import Faults
from sunahead.observations import Frame

if TYPE_CHECKING:
    from sunahead.config.site import Site


class Camera(Protocol):
    faults: Faults

    def poll(self, now: datetime) -> list[Frame]:
        """Return what is new. Call it every second or so: it paces itself by `now`.

        It does not raise; what goes wrong is added to `faults`. A capture may take `camera.timeout_s`.
        """

    def close(self) -> None: ...


def open_camera(site: "Site") -> Camera | None:
    """Return the site's camera, or None without one. Only bad settings raise; an absent camera does not."""
    # Imported here because the capture process loads this package too, and should stay small.
    from sunahead.cameras.folder import WatchedFolder
    from sunahead.cameras.live import LiveCamera

    source = site.camera.source
    if source is None:
        return None
    return (
        WatchedFolder(site, source) if isinstance(source, FolderCamera) else LiveCamera(site.camera, source)
    )
