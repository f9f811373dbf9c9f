"""Where frames come from: a watched folder, or a camera driven in a process of its own."""

import math
from typing import TYPE_CHECKING

from sunahead.cameras.interface import Camera
from sunahead.config.camera import FolderCamera

if TYPE_CHECKING:
    from sunahead.config.site import Site

__all__ = ["Camera", "open_camera"]
FOLDER_STUCK_S = 30  # ample for a small board to decode the most pictures that one poll takes


def open_camera(site: "Site", wait_s: float = math.inf) -> Camera | None:
    """Return the site's camera, or None without one. Only bad settings raise; an absent camera does not.

    A poll takes at most `wait_s`. Frames that need longer come with a later poll.
    """
    # Imported here because the capture process loads this package too, and should stay small.
    from sunahead.cameras.background import BackgroundCamera
    from sunahead.cameras.folder import WatchedFolder
    from sunahead.cameras.live import LiveCamera

    source = site.camera.source
    if source is None:
        return None
    if isinstance(source, FolderCamera):
        stuck = f"The folder {source.path} does not answer. Check its disk or its network share."
        return BackgroundCamera(WatchedFolder(site, source), wait_s, FOLDER_STUCK_S, stuck)
    live = LiveCamera(site.camera, source)
    if wait_s == math.inf:  # it keeps a deadline of its own
        return live
    return BackgroundCamera(live, wait_s, live.longest_s, "The capture process does not end. Reboot.")
