"""A read-only Modbus TCP server with the latest forecast, for plant controllers."""

import asyncio
import logging
import math
import socket
import threading
from collections.abc import Callable
from functools import partial
from ipaddress import IPv6Address, ip_address
from typing import Any, NamedTuple

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import DataType, SimData, SimDevice

from sunahead.config.modbus_server import ModbusServerSettings
from sunahead.errors import SunaheadError
from sunahead.forecasting.message import VALID_FOR_S, Forecast
from sunahead.forecasting.trust import quality_of
from sunahead.outputs import modbus_map

READ_FUNCTIONS = (3, 4)  # holding and input registers, which hold the same
ANY_UNIT = 0  # to pymodbus, the device that answers for every unit id
REQUEST_BYTES = 12
MAX_REQUESTS_PER_S = 100  # on one connection; a faster client is slowed, so that it cannot delay a forecast
MAX_BURST_BYTES = 256 * REQUEST_BYTES
# A controller that restarts leaves its old connection open. One that has been idle this long makes room.
IDLE_S = 30.0

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would log a dump of each bad request
log = logging.getLogger(__name__)


class _Published(NamedTuple):
    forecast: Forecast | None
    registers: list[int]
    heartbeat: int
    monotonic_s: float


class ModbusServer:
    """It has a thread of its own and judges validity at each request, so a hung service shows as invalid."""

    def __init__(
        self,
        settings: ModbusServerSettings,
        unit: str,
        now_s: Callable[[], float],
        monotonic_s: Callable[[], float],
    ) -> None:
        self._unit, self._now_s, self._monotonic_s = unit, now_s, monotonic_s
        self._no_values = modbus_map.values(None)
        self._published = _Published(None, self._no_values, 0, -math.inf)
        listener = _listen(settings)
        self.port = listener.getsockname()[1]
        self.where = f"{settings.listen}:{self.port}"
        self._stop = asyncio.Event()
        self._loop = asyncio.new_event_loop()
        serve = partial(self._loop.run_until_complete, self._serve(settings, listener))
        self._thread = threading.Thread(target=serve, name="modbus-server", daemon=True)
        self._thread.start()

    def update(self, forecast: Forecast) -> None:
        heartbeat = self._published.heartbeat + 1
        self._published = _Published(forecast, modbus_map.values(forecast), heartbeat, self._monotonic_s())

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()
        self._loop.close()

    async def _serve(self, settings: ModbusServerSettings, listener: socket.socket) -> None:
        registers = SimData(0, count=modbus_map.SIZE, datatype=DataType.REGISTERS)
        server = _Listener(SimDevice(ANY_UNIT, simdata=registers, action=self._fill), settings, listener)
        await server.serve_forever(background=True)
        await self._stop.wait()
        await server.shutdown()

    async def _fill(
        self, _function: int, _start: int, address: int, count: int, current: list[int], _: Any
    ) -> None:
        """Called before each read. All of one answer comes from one forecast."""
        forecast, registers, heartbeat, published_s = self._published
        age_s = self._monotonic_s() - published_s
        # The age also counts, since a clock that is set back would keep a forecast young.
        quality = quality_of(forecast, self._now_s()) if forecast and age_s < VALID_FOR_S else "stale"
        wanted = slice(address, min(address + count, modbus_map.SIZE))
        current[wanted] = (self._no_values if quality == "stale" else registers)[wanted]
        header = modbus_map.header(forecast, self._unit, quality == "good", heartbeat, age_s)
        current[: len(header)] = header


def _listen(settings: ModbusServerSettings) -> socket.socket:
    """Done here because pymodbus does not say why it cannot listen."""
    family = socket.AF_INET6 if settings.listen.version == 6 else socket.AF_INET
    both = settings.listen == IPv6Address("::")
    try:
        return socket.create_server((str(settings.listen), settings.port), family=family, dualstack_ipv6=both)
    except (OSError, ValueError) as error:
        privilege = " A port below 1024 needs CAP_NET_BIND_SERVICE." * isinstance(error, PermissionError)
        raise SunaheadError(
            f"The Modbus server cannot listen on {settings.listen}:{settings.port}: {error}. "
            f"Check modbus_server.listen and modbus_server.port.{privilege}"
        ) from None


class _Listener(ModbusTcpServer):
    def __init__(self, device: SimDevice, settings: ModbusServerSettings, listener: socket.socket) -> None:
        super().__init__(device)
        self.call_create = partial(self.loop.create_server, self.handle_new_connection, sock=listener)
        self._settings = settings
        self.clients: set[_Client] = set()

    def callback_new_connection(self) -> "_Client":
        return _Client(self, None, None, None)

    def refusal(self, host: str) -> str | None:
        """Return why a new client is turned away, or None, having made room for it."""
        address, allowed = ip_address(host), self._settings.allowed_clients
        address = getattr(address, "ipv4_mapped", None) or address
        if allowed and not any(address in network for network in allowed):
            return "it is not in modbus_server.allowed_clients"
        if len(self.clients) >= self._settings.max_connections:
            idlest = min(self.clients, key=lambda client: client.heard_s)
            if self.loop.time() - idlest.heard_s < IDLE_S:
                return "modbus_server.max_connections are in use"
            idlest.drop()
        return None


class _Client(ServerRequestHandler):
    server: _Listener
    transport: asyncio.Transport

    def callback_connected(self) -> None:
        super().callback_connected()
        self.heard_s = self.loop.time()
        peer = self.transport.get_extra_info("peername")  # None if it has already gone
        if peer is None:
            self.drop()
        elif reason := self.server.refusal(peer[0]):
            log.warning("Refused a Modbus client at %s: %s.", peer[0], reason)
            self.drop()
        else:
            self.server.clients.add(self)

    def callback_disconnected(self, exc: Exception | None) -> None:
        super().callback_disconnected(exc)
        self.server.clients.discard(self)

    def data_received(self, data: bytes) -> None:
        if len(data) > MAX_BURST_BYTES:
            self.drop()
            return
        self.heard_s = self.loop.time()
        self.transport.pause_reading()
        pause_s = max(len(data) / REQUEST_BYTES, 1) / MAX_REQUESTS_PER_S
        self.loop.call_later(pause_s, self.transport.resume_reading)
        super().data_received(data)

    def pause_writing(self) -> None:
        self.drop()  # it asks without reading the answers, which would fill the memory

    async def handle_request(self, pdu: ModbusPDU, addr: tuple | None = None) -> None:
        if pdu.function_code in READ_FUNCTIONS:
            await super().handle_request(pdu, addr)
            return
        ids = {"device_id": pdu.dev_id, "transaction": pdu.transaction_id}
        self.server_send(ExceptionResponse(pdu.function_code, ExcCodes.ILLEGAL_FUNCTION, **ids), addr)

    def drop(self) -> None:
        self.server.clients.discard(self)
        if self.transport:
            self.transport.abort()
