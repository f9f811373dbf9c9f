"""Modbus TCP: the connection to one host, and the numbers in its registers."""

import logging
import math
import socket
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from sunahead.errors import SunaheadError

# Every failure is reported as a fault; pymodbus would log each again, with a dump of the traffic.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

# By Modbus exception code.
REFUSALS = {1: "it has no registers of this kind", 2: "it has no such address"}
BUSY, NO_PATH, NO_ANSWER_TO_GATEWAY = (5, 6), 10, 11
# What devices put in a register when they have no value.
NO_VALUE = {"int16": -(2**15), "int32": -(2**31), "int64": -(2**63)} | {
    f"uint{bits}": 2**bits - 1 for bits in (16, 32, 64)
}
# A device that keeps others waiting is given up after this multiple of its host's slowest recent answer.
SLOWNESS_ALLOWED, SHORTEST_WAIT_S = 4, 1.0
# A new connection costs a dongle seconds, so only one that has carried no answer for this long is replaced.
RECONNECT_AFTER_S = 30.0


class Refused(SunaheadError):
    """The device answered that it does not have these registers."""


class Silent(SunaheadError):
    """The device let a request time out, so asking it again is costly."""


class NoConnection(SunaheadError):
    """The host cannot be reached, and so none of its devices."""


class Link:
    """One connection, opened when needed. It only ever reads. Other threads may call only `close`."""

    def __init__(self, host: str, port: int, timeout_s: float, connect_delay_s: float = 0) -> None:
        self.where = f"{host}:{port}"
        self.wait_s = self._timeout_s = timeout_s  # for the next answer
        self._client = ModbusTcpClient(host, port=port, timeout=timeout_s, retries=0)
        self._connect_delay_s = connect_delay_s
        self._answer_times_s: deque[float] = deque(maxlen=100)
        self._timeouts, self._silent_since_s = 0, 0.0  # since the last answer
        self._closed = threading.Event()

    @property
    def usual_wait_s(self) -> float:
        """Long enough for any device that answers as this host's have done."""
        slowest_s = max(self._answer_times_s, default=math.inf)
        return min(self._timeout_s, max(SHORTEST_WAIT_S, SLOWNESS_ALLOWED * slowest_s))

    def silent_for(self, duration_s: float) -> bool:
        """Whether several requests, over at least this long, have all gone unanswered."""
        return self._timeouts > 1 and time.monotonic() - self._silent_since_s >= duration_s

    def read(self, device_id: int, address: int, count: int, table: str = "holding") -> list[int]:
        """Return `count` registers, or raise SunaheadError."""
        device = f"Modbus device {device_id} at {self.where}"
        if address + count > 2**16:
            raise Refused(f"{device} cannot have registers past 65535. Check the address.")
        response = self._ask(device_id, address, count, table)
        if response is None or response.exception_code == NO_ANSWER_TO_GATEWAY:
            raise Silent(f"{device} did not answer. Check the device id, or raise meter.timeout_s.")
        if response.exception_code in BUSY:
            raise SunaheadError(f"{device} is busy. If that lasts, raise meter.interval_s.")
        if response.exception_code == NO_PATH:
            raise SunaheadError(f"The gateway has no path to {device}. Check the device id.")
        if response.isError() or len(response.registers) != count:
            reason = REFUSALS.get(response.exception_code, f"exception {response.exception_code}")
            raise Refused(
                f"{device} refused {table} register {address}: {reason}. "
                "Check the device id, the table and the address, which counts from 0."
            )
        return list(response.registers)

    def close(self) -> None:
        """End the request in progress, and refuse further ones."""
        self._closed.set()
        if connection := self._client.socket:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def disconnect(self) -> None:
        self._client.close()

    def _ask(self, device_id: int, address: int, count: int, table: str) -> ModbusPDU | None:
        """Return the answer, or None. A late answer is told from the next by its transaction id."""
        client = self._client
        request = client.read_holding_registers if table == "holding" else client.read_input_registers
        if self.silent_for(RECONNECT_AFTER_S):
            self.disconnect()
        if is_new := not client.connected:
            self._connect()
        client.comm_params.timeout_connect, began_s = min(self.wait_s, self._timeout_s), time.monotonic()
        try:
            response = request(address, count=count, device_id=device_id)
        except (ConnectionException, OSError):
            self.disconnect()
            if is_new:
                raise self._no_connection() from None
            return self._ask(device_id, address, count, table)  # gateways hang up on an idle connection
        except ModbusException:
            self._silent_since_s = self._silent_since_s if self._timeouts else began_s
            self._timeouts += 1
            return None
        self._timeouts = 0
        if not response.isError():
            self._answer_times_s.append(time.monotonic() - began_s)
        return response

    def _connect(self) -> None:
        self._client.comm_params.timeout_connect, self._timeouts = self._timeout_s, 0
        if self._closed.is_set() or not self._client.connect() or self._closed.wait(self._connect_delay_s):
            raise self._no_connection()

    def _no_connection(self) -> NoConnection:
        return NoConnection(
            f"Cannot connect to the meter at {self.where}. Check its address, that Modbus TCP is "
            "switched on, and that no other client holds its only connection."
        )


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
