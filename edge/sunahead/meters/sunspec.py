"""SunSpec over Modbus TCP: find a device's power, state, rating and limit by walking its chain of models."""

import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

from sunahead.config.meter_sources import SunSpecMeter
from sunahead.errors import SunaheadError
from sunahead.faults import Fault
from sunahead.meters.channel import Sample
from sunahead.meters.modbus import Link, Refused
from sunahead.meters.polled import Device
from sunahead.meters.scaling import Convert
from sunahead.meters.sunspec_models import LIMIT_PERCENT, MAX_W, POWER, RATING_W, Layout, Point

MARKER = [0x5375, 0x6E53]  # "SunS"
BASE_ADDRESSES = (40000, 0, 50000)
END_OF_CHAIN = 0xFFFF
MAX_MODELS = 200
MAX_EXPLORATIONS = 3  # some devices never answer a request past their last model


class SunSpecDevice(Device):
    def __init__(
        self,
        link: Link,
        device_id: int,
        settings: SunSpecMeter,
        convert: Convert,
        layouts: Mapping[int, Layout],
    ) -> None:
        super().__init__(link, device_id)
        self._layouts, irradiance = layouts, layouts is not POWER
        self._kind = "irradiance model" if irradiance else "inverter or meter model"
        if settings.model is not None and settings.model not in self._layouts:
            quantity, known = (
                "irradiance" if irradiance else "AC power",
                ", ".join(map(str, sorted(self._layouts))),
            )
            raise SunaheadError(f"SunSpec model {settings.model} has no {quantity}. Use one of {known}.")
        self._wanted, self._instance, self._convert = settings.model, settings.instance, convert
        self._forget_map()

    def _forget_map(self) -> None:
        self._model: int | None = None
        self._addresses: dict[int, int] = {}  # by model
        self._seen: Counter[int] = Counter()
        self._next: int | None = None  # where the walk goes on
        self._rating_kw: float | None = None
        self._max_kw: float | None = None
        self._limit_fraction: float | None = None
        self._explorations = 0

    def read(self) -> Sample | Fault:
        model = self._model = self._model or self._find_model()
        layout = self._layouts[model]
        try:
            # One request, because a device may change the scale factor along with the value.
            registers = self._registers(model, layout.count)
        except Refused:
            self._forget_map()  # a firmware update, or a switch between integer and float models
            raise
        number = layout.value.of(registers)
        if math.isnan(number) and layout.substitute:
            number = layout.substitute.of(registers)
        state = None if layout.state is None else layout.states.get(registers[layout.state], "running")
        if math.isnan(number) and state not in (None, "running"):
            number = 0.0  # many inverters leave the power out while they give none
        try:
            value = self._convert(number)
        except SunaheadError as error:
            return Fault("rejected", str(error))
        if state is None:
            return Sample(value)
        self._read_limit()
        throttled = _is_throttled(layout, registers, number)
        return Sample(value, throttled, state, self._limit_fraction, self._max_kw, self._rating_kw)

    def explore(self) -> None:
        """Walk the rest of an inverter's chain, for its rating and its limit."""
        self._explorations += 1
        with suppress(SunaheadError):  # the power is read regardless, and this is tried again
            while self._explorations <= MAX_EXPLORATIONS and self._step():
                pass
            rating_kw, max_kw = self._kilowatts(RATING_W), self._kilowatts(MAX_W)
            self._rating_kw, self._max_kw, self.is_explored = rating_kw or max_kw, max_kw or rating_kw, True
        self.is_explored |= self._explorations > MAX_EXPLORATIONS

    def _registers(self, model: int, count: int) -> list[int]:
        registers = self.link.read(self.device_id, self._addresses[model], count)
        if registers[0] != model:
            raise Refused(f"Modbus {self.name} has changed its SunSpec map, which will be read again.")
        return registers

    def _optional(self, model: int, count: int) -> list[int] | None:
        """Return the start of a model that the device may lack, or list and yet refuse."""
        try:
            return self._registers(model, count) if model in self._addresses else None
        except Refused:
            del self._addresses[model]
            return None

    def _kilowatts(self, points: Mapping[int, Point]) -> float | None:
        for model, point in points.items():
            if (registers := self._optional(model, point.end)) and point.of(registers) > 0:
                return point.of(registers) / 1000
        return None

    def _read_limit(self) -> None:
        fractions = []
        for model, (percent, switch) in LIMIT_PERCENT.items():
            try:
                registers = self._optional(model, percent.end)
            except SunaheadError:
                return  # the power stands, with the limit as it last was
            if registers and switch.of(registers) == 1 and percent.of(registers) >= 0:
                fractions.append(min(percent.of(registers) / 100, 1))
        self._limit_fraction = min(fractions, default=None)

    def _find_model(self) -> int:
        """Walk as far along the chain as it takes to choose a model."""
        self._next = self._next or self._find_marker() + len(MARKER)
        while (
            not any(model == self._wanted or _is_inverter(model) for model in self._usable()) and self._step()
        ):
            pass
        if not (usable := self._usable()):
            found = list(self._seen.elements())
            self._forget_map()
            wanted = f"model {self._wanted}" if self._wanted else self._kind
            raise SunaheadError(
                f"Modbus {self.name} has no SunSpec {wanted}"
                f"{f' number {self._instance}' * (self._instance > 1)}; it has {found}. "
                "Check meter.sunspec.device_ids and meter.sunspec.model."
            )
        model = max(usable, key=_is_inverter)
        self.is_explored = not _is_inverter(model)
        return model

    def _usable(self) -> list[int]:
        return [
            model for model in self._addresses if model in self._layouts and self._wanted in (None, model)
        ]

    def _step(self) -> bool:
        """Note the next model of the chain. Return False at its end."""
        if self._next is None or self._seen.total() >= MAX_MODELS:
            return False
        try:
            model, length = self.link.read(self.device_id, self._next, 2)
        except Refused:
            return False  # some devices have no end marker, or no length after it
        if model in (0, END_OF_CHAIN):
            return False
        self._seen[model] += 1
        if self._seen[model] == self._instance:
            self._addresses[model] = self._next
        self._next += 2 + length
        return True

    def _find_marker(self) -> int:
        for base in BASE_ADDRESSES:
            try:
                if self.link.read(self.device_id, base, len(MARKER)) == MARKER:
                    return base
            except Refused:
                continue
        raise SunaheadError(
            f"Modbus {self.name} shows no SunSpec marker. Check meter.sunspec.device_ids and that SunSpec is "
            "switched on, or name the register under meter.modbus."
        )


def _is_inverter(model: int) -> bool:
    return model in POWER and POWER[model].state is not None


def _is_throttled(layout: Layout, registers: list[int], watts: float) -> bool:
    if layout.state is not None and registers[layout.state] == layout.throttled:
        return True
    # The definition leaves open whether ThrotPct is the share withheld or the share allowed. Between 0 and
    # 100 either reading means throttling, and at 100 the power tells which is meant.
    percent = layout.throttle_percent.of(registers) if layout.throttle_percent else math.nan
    return 0 < percent < 100 or (percent == 100 and watts <= 0)
