"""Where measured power comes from: SunSpec, plain Modbus, MQTT or a growing CSV file."""

from datetime import datetime
from typing import Protocol

from sunahead.config.site import Site
from sunahead.faults import Faults
from sunahead.observations import Reading

# Readings that carry their own stamp are taken only this close to the present.
MAX_AGE_S, MAX_AHEAD_S = 2 * 3600, 120


class Meter(Protocol):
    faults: Faults

    def poll(self, now: datetime) -> list[Reading]:
        """Return what is new, in the plant's unit. Call it every second or so: it paces itself by `now`.

        It does not raise; what goes wrong is added to `faults`.
        """

    def close(self) -> None: ...


def open_meter(site: Site, wait_s: float = 60) -> Meter | None:
    """Return the site's meter, or None without one. Only bad settings raise; an absent meter does not.

    Modbus devices are read on other threads. A poll waits `wait_s` for them at most, and leaves what
    takes longer to a later poll.
    """
    from sunahead.meters.combined import CombinedMeter
    from sunahead.meters.feed import open_stream

    settings = site.meter
    if settings.source is None:
        return None
    if len(settings.inputs) == 1 and (settings.mqtt or settings.csv):
        return open_stream(site, settings)
    return CombinedMeter(site, wait_s)
