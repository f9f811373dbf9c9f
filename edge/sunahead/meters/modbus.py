"""Modbus TCP: the connection, and a meter that is a plain register."""

import logging
import math
import time
from collections.abc import Sequence

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from sunahead.config.meter import ModbusMeter, Register
from sunahead.errors import SunaheadError

# Every failure is reported as a fault; pymodbus would log each again, with a dump of the traffic.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

REFUSALS = {
    1: "it has no registers of this kind",
    2: "it has no such address",
    10: "the gateway has no path to it",
    11: "it does not answer the gateway",
}
# What devices put in a register when they have no value.
NO_VALUE = {"int16": -(2**15), "int32": -(2**31), "int64": -(2**63)} | {
    f"uint{bits}": 2**bits - 1 for bits in (16, 32, 64)
}


class Refused(SunaheadError):
    """The device answered, but with a Modbus exception."""


class Link:
    """One connection, opened when needed. It only ever reads."""

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self.where = f"{host}:{port}"
        self._client = ModbusTcpClient(host, port=port, timeout=timeout_s, retries=0)

    def read(
        self, device_id: int, address: int, count: int, deadline: float, table: str = "holding"
    ) -> list[int]:
        """Return `count` registers. No request starts after `deadline`, on the monotonic clock."""
        client = self._client
        request = client.read_holding_registers if table == "holding" else client.read_input_registers
        device = f"Modbus device {device_id} at {self.where}"
        if address + count > 2**16:
            raise Refused(f"{device} cannot have registers past 65535. Check the address.")
        if not client.connect():
            raise SunaheadError(
                f"Cannot connect to the meter at {self.where}. Check its address, that Modbus TCP is "
                "switched on, and that no other client holds its only connection."
            )
        if time.monotonic() > deadline:
            raise SunaheadError(f"No time was left to read {device}. Raise meter.timeout_s.")
        try:
            response = request(address, count=count, device_id=device_id)
        except (ModbusException, OSError):
            self.close()  # a late answer must not be taken for the next one
            raise SunaheadError(
                f"{device} did not answer. Check the device id, or raise meter.timeout_s."
            ) from None
        if response.isError() or len(response.registers) != count:
            reason = REFUSALS.get(response.exception_code, f"exception {response.exception_code}")
            raise Refused(
                f"{device} refused {table} register {address}: {reason}. "
                "Check the device id, the table and the address, which counts from 0."
            )
        return list(response.registers)

    def close(self) -> None:
        self._client.close()


def width_of(kind: str) -> int:
    """Return how many registers a type such as "int32" takes."""
    return int(kind[-2:]) // 16


def to_number(registers: Sequence[int], kind: str, low_word_first: bool = False) -> float:
    """Return the number at the start of `registers`, or NaN for the code that means "no value"."""
    number = ModbusTcpClient.convert_from_registers(
        registers[: width_of(kind)],
        ModbusTcpClient.DATATYPE[kind.upper()],
        "little" if low_word_first else "big",
    )
    assert isinstance(number, int | float)
    return math.nan if number == NO_VALUE.get(kind) else float(number)


class PlainRegisters:
    def __init__(self, settings: ModbusMeter, timeout_s: float) -> None:
        self._settings, self._timeout_s = settings, timeout_s
        self._link = Link(settings.host, settings.port, timeout_s)

    def read(self) -> tuple[float, bool]:
        deadline = time.monotonic() + self._timeout_s
        power = self._number(self._settings, deadline)
        if (flag := self._settings.curtailed) is None:
            return power, False
        state = self._number(flag, deadline)  # NaN, for no value, passes neither comparison
        return power, abs(state) > 0 if flag.below is None else state < flag.below

    def close(self) -> None:
        self._link.close()

    def _number(self, register: Register, deadline: float) -> float:
        registers = self._link.read(
            self._settings.device_id, register.address, width_of(register.type), deadline, register.table
        )
        return to_number(registers, register.type, register.low_word_first)
