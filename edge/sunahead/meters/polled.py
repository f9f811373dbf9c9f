"""A meter that is asked for its present value."""

from datetime import datetime
from typing import Protocol

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.faults import Faults
from sunahead.meters.scaling import Scaling
from sunahead.observations import Reading
from sunahead.pacing import Pace


class Device(Protocol):
    def read(self) -> tuple[float, bool]:
        """Return the power as the device counts it and whether it is curtailed, or raise SunaheadError."""

    def close(self) -> None: ...


class PolledMeter:
    def __init__(self, site: Site, device: Device) -> None:
        self.faults = Faults()
        self._device = device
        self._scaling = Scaling(site, "W" if site.meter.sunspec else site.meter.unit)
        self._pace = Pace(site.meter.interval_s)

    def poll(self, now: datetime) -> list[Reading]:
        if not self._pace.due(now):
            return []
        try:
            number, curtailed = self._device.read()
        except SunaheadError as error:
            self.faults.add("unreachable", str(error))
            return []
        try:
            return [Reading(now, self._scaling(number), curtailed)]
        except SunaheadError as error:
            self.faults.add("rejected", str(error))
            return []

    def close(self) -> None:
        self._device.close()
