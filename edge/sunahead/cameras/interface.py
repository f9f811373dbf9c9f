"""What the service needs from any camera."""

from datetime import datetime
from typing import Protocol

from sunahead.faults import Faults
from sunahead.observations import Frame


class Camera(Protocol):
    faults: Faults

    def poll(self, now: datetime) -> list[Frame]:
        """Return what is new. Call it every second or so: it paces itself by `now`.

        It does not raise; what goes wrong is added to `faults`.
        """

    def close(self) -> None: ...
