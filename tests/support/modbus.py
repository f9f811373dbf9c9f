"""A real pymodbus server on loopback, and SunSpec register maps to put in it."""

import asyncio
import struct
import threading

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from support.mqtt import TIMEOUT_S, free_port

# Length with ID and L, and the offset of each point, as in the SunSpec Alliance's JSON definitions.
MODELS = {
    1: (68, {}),
    103: (52, {"W": 14, "W_SF": 15, "St": 38}),
    113: (62, {"W": 22, "St": 48}),
    120: (28, {}),
    203: (107, {"W": 18, "W_SF": 22}),
    213: (126, {"W": 28}),
    701: (155, {"InvSt": 4, "W": 10, "W_SF": 116}),
}


def words(layout, number):
    """Return a number as registers, given its struct format such as "i"."""
    content = struct.pack(f">{layout}", number)
    return list(struct.unpack(f">{len(content) // 2}H", content))


def model(number, **points):
    """Return a model's registers. Points not given hold "not implemented"."""
    size, offsets = MODELS[number]
    registers = [number, size - 2] + [0x8000] * (size - 2)
    for name, value in points.items():
        encoded = words("f" if isinstance(value, float) else "h", value)
        registers[offsets[name] : offsets[name] + len(encoded)] = encoded
    return registers


def sunspec(*models, base=40000, end=(0xFFFF, 0)):
    """Return {address: value} for a device with the common model and then these."""
    registers = [0x5375, 0x6E53, *model(1), *(word for m in models for word in m), *end]
    return dict(enumerate(registers, base))


class ModbusServer:
    """`devices` maps unit ids to {address: value}. The values may be changed while it runs."""

    def __init__(self, devices, input_registers=None):
        self.devices, self.port = devices, free_port()
        self.input_registers = input_registers or {0: 0}
        self.requests, self.silent = [], False

    def start(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._call(self._serve())
        return self

    def stop(self):
        if self._thread.is_alive():
            self._call(self._server.shutdown())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _serve(self):
        self._server = ModbusTcpServer(
            [self._device(unit) for unit in self.devices],
            address=("127.0.0.1", self.port),
            trace_packet=lambda sending, packet: b"" if sending and self.silent else packet,
        )
        await self._server.serve_forever(background=True)

    def _device(self, unit):
        async def refresh(function, start, address, count, current, _written):
            self.requests.append((function, address, count))
            table = self.input_registers if function == 4 else self.devices[unit]
            for at in set(range(address, address + count)) & set(table):
                current[at - start] = table[at]

        def block(table):
            return [SimData(at, values=value, datatype=DataType.REGISTERS) for at, value in table.items()]

        bits = [SimData(0, values=False, datatype=DataType.BITS)]
        tables = (bits, list(bits), block(self.devices[unit]), block(self.input_registers))
        return SimDevice(unit, simdata=tables, action=refresh)

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(TIMEOUT_S)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
