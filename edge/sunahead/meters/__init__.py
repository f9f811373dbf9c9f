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


def open_meter(site: Site) -> Meter | None:
    """Return the site's meter, or None without one. Only bad settings raise; an absent meter does not."""
    # Each is imported when chosen, so that a site carries no library it does not use.
    if site.meter.sunspec:
        from sunahead.meters.polled import PolledMeter
        from sunahead.meters.sunspec import SunSpecDevices

        return PolledMeter(site, SunSpecDevices(site.meter.sunspec, site.meter.timeout_s))
    if site.meter.modbus:
        from sunahead.meters.modbus import PlainRegisters
        from sunahead.meters.polled import PolledMeter

        return PolledMeter(site, PlainRegisters(site.meter.modbus, site.meter.timeout_s))
    if site.meter.mqtt:
        from sunahead.meters.mqtt import SubscribedMeter

        return SubscribedMeter(site, site.meter.mqtt)
    if site.meter.csv:
        from sunahead.meters.growing_csv import GrowingCsv

        return GrowingCsv(site, site.meter.csv)
    return None
