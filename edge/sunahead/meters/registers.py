"""A source that is a plain Modbus register."""

from sunahead.config.meter_sources import ModbusMeter, Register
from sunahead.errors import SunaheadError
from sunahead.faults import Fault
from sunahead.meters.channel import Sample
from sunahead.meters.modbus import Link, to_number, width_of
from sunahead.meters.polled import Device
from sunahead.meters.scaling import Convert
from sunahead.meters.total import AT_LIMIT


class PlainRegisters(Device):
    def __init__(self, link: Link, settings: ModbusMeter, convert: Convert, full_kw: float) -> None:
        """`full_kw` is the power at which a set-point register reaches its `below`."""
        super().__init__(link, settings.device_id)
        self._settings, self._convert, self._full_kw = settings, convert, full_kw

    def read(self) -> Sample | Fault:
        number = self._number(self._settings)
        try:
            value = self._convert(number)
        except SunaheadError as error:
            return Fault("rejected", str(error))
        if (flag := self._settings.curtailed) is None:
            return Sample(value)
        state = self._number(flag)  # NaN, for no value, passes no comparison
        if flag.below is None:
            return Sample(value, abs(state) > 0)
        fraction = state / flag.below if flag.below > 0 else 0
        return Sample(value, state < flag.below and value >= (fraction - AT_LIMIT) * self._full_kw)

    def _number(self, register: Register) -> float:
        registers = self.link.read(self.device_id, register.address, width_of(register.type), register.table)
        return to_number(registers, register.type, register.low_word_first)
