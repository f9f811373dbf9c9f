"""SunSpec over Modbus TCP: find each device's power by walking its chain of models."""

import math
import time
from dataclasses import dataclass

from sunahead.config.meter import SunSpecMeter
from sunahead.errors import SunaheadError
from sunahead.meters.modbus import Link, Refused, to_number, width_of

MARKER = [0x5375, 0x6E53]  # "SunS"
BASE_ADDRESSES = (40000, 0, 50000)
END_OF_CHAIN = 0xFFFF
MAX_MODELS = 200


@dataclass(frozen=True)
class Layout:
    """Offsets from a model's ID register, from the SunSpec Alliance's model definitions."""

    power: int
    scale: int | None = None  # the power of ten on an int16; without it the power is a float32
    state: int | None = None  # inverters only
    held_back: tuple[int, ...] = ()  # states in which output says nothing of the sky: throttled, fault
    asleep: tuple[int, ...] = ()  # states in which some inverters leave the power out: off, sleeping, standby

    @property
    def kind(self) -> str:
        return "float32" if self.scale is None else "int16"

    @property
    def count(self) -> int:
        return max(self.power + width_of(self.kind) - 1, self.scale or 0, self.state or 0) + 1


LAYOUTS = {
    **dict.fromkeys((101, 102, 103), Layout(14, 15, 38, held_back=(5, 7), asleep=(1, 2, 8))),
    **dict.fromkeys((111, 112, 113), Layout(22, None, 48, held_back=(5, 7), asleep=(1, 2, 8))),
    701: Layout(10, 116, 4, held_back=(4, 6), asleep=(0, 1, 7)),
    **dict.fromkeys((201, 202, 203, 204), Layout(18, 22)),
    **dict.fromkeys((211, 212, 213, 214), Layout(28)),
}


class SunSpecDevices:
    """The sum over all devices. If one is missing there is no reading, since a part would look like cloud."""

    def __init__(self, settings: SunSpecMeter, timeout_s: float) -> None:
        if settings.model is not None and settings.model not in LAYOUTS:
            known = ", ".join(map(str, sorted(LAYOUTS)))
            raise SunaheadError(f"SunSpec model {settings.model} has no AC power. Use one of {known}.")
        self._timeout_s = timeout_s
        hosts = (settings, *settings.more_hosts)
        self._links = {(host.host, host.port): Link(host.host, host.port, timeout_s) for host in hosts}
        addresses = {(host.host, host.port, device_id) for host in hosts for device_id in host.device_ids}
        self._devices = [
            _Device(self._links[host, port], device_id, settings.model)
            for host, port, device_id in sorted(addresses)
        ]

    def read(self) -> tuple[float, bool]:
        deadline = time.monotonic() + self._timeout_s
        watts, held_back = zip(*(device.read(deadline) for device in self._devices), strict=True)
        return sum(watts), any(held_back)

    def close(self) -> None:
        for link in self._links.values():
            link.close()


class _Device:
    def __init__(self, link: Link, device_id: int, wanted: int | None) -> None:
        self._link, self._id, self._wanted = link, device_id, wanted
        self._name = f"Modbus device {device_id} at {link.where}"
        self._found: tuple[int, int] | None = None  # model and address

    def read(self, deadline: float) -> tuple[float, bool]:
        model, address = self._found = self._found or self._choose(self._walk(deadline))
        layout = LAYOUTS[model]
        try:
            # One request, because a device may change the scale factor along with the value.
            registers = self._link.read(self._id, address, layout.count, deadline)
            if registers[0] != model:
                raise Refused(f"{self._name} has changed its SunSpec map, which will be read again.")
        except Refused:
            self._found = None  # a firmware update, or a switch between integer and float models
            raise
        watts = to_number(registers[layout.power :], layout.kind)
        if layout.scale is not None:
            exponent = to_number(registers[layout.scale :], "int16")
            watts *= 10**exponent if abs(exponent) <= 10 else math.nan
        state = None if layout.state is None else registers[layout.state]
        return 0.0 if math.isnan(watts) and state in layout.asleep else watts, state in layout.held_back

    def _walk(self, deadline: float) -> dict[int, int]:
        """Return the address of each model, as far along the chain as it takes to choose one."""
        address = self._find_marker(deadline) + len(MARKER)
        addresses: dict[int, int] = {}
        for _ in range(MAX_MODELS):
            try:
                model, length = self._link.read(self._id, address, 2, deadline)
            except Refused:
                break  # some devices have no end marker, or no length after it
            if model in (0, END_OF_CHAIN):
                break
            addresses.setdefault(model, address)
            if model == self._wanted or (self._wanted is None and _is_inverter(model)):
                break
            address += 2 + length
        return addresses

    def _find_marker(self, deadline: float) -> int:
        for base in BASE_ADDRESSES:
            try:
                if self._link.read(self._id, base, len(MARKER), deadline) == MARKER:
                    return base
            except Refused:
                continue
        raise SunaheadError(
            f"{self._name} shows no SunSpec marker. Check meter.sunspec.device_ids and that SunSpec is "
            "switched on, or name the register under meter.modbus."
        )

    def _choose(self, addresses: dict[int, int]) -> tuple[int, int]:
        usable = [model for model in addresses if model in LAYOUTS and self._wanted in (None, model)]
        if not usable:
            wanted = f"model {self._wanted}" if self._wanted else "inverter or meter model"
            raise SunaheadError(
                f"{self._name} has no SunSpec {wanted}; it has {list(addresses)}. "
                "Check meter.sunspec.device_ids and meter.sunspec.model."
            )
        model = max(usable, key=_is_inverter)
        return model, addresses[model]


def _is_inverter(model: int) -> bool:
    return model in LAYOUTS and LAYOUTS[model].state is not None
