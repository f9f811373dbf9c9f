"""A real pymodbus server on loopback, and SunSpec register maps to put in it."""

import asyncio
import struct
import threading
import time

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from support.mqtt import TIMEOUT_S, free_port

# Length with ID and L, and the offset of each point, as in the SunSpec Alliance's JSON definitions.
MODELS = {
    1: (68, {}),
    103: (52, {"W": 14, "W_SF": 15, "St": 38}),
    113: (62, {"W": 22, "St": 48}),
    120: (28, {"WRtg": 3, "WRtg_SF": 4}),
    121: (32, {"WMax": 2, "WMax_SF": 22}),
    123: (26, {"WMaxLimPct": 5, "WMaxLim_Ena": 9, "WMaxLimPct_SF": 23}),
    203: (107, {"W": 18, "W_SF": 22}),
    213: (126, {"W": 28}),
    302: (7, {"GHI": 2, "POAI": 3}),
    308: (6, {"GHI": 2}),
    701: (155, {"InvSt": 4, "W": 10, "ThrotPct": 110, "W_SF": 116}),
    702: (52, {"WMaxRtg": 2, "WMax": 26, "W_SF": 45}),
    704: (59, {"WMaxLimPctEna": 14, "WMaxLimPct": 15, "WMaxLimPct_SF": 54}),
}
UNSIGNED = {"WRtg", "WMax", "WMaxRtg", "WMaxLimPct", "ThrotPct", "GHI", "POAI"}
OFF, SLEEPING, STARTING, MPPT, THROTTLED, SHUTTING_DOWN, FAULT, STANDBY = range(1, 9)


def words(layout, number):
    """Return a number as registers, given its struct format such as "i"."""
    content = struct.pack(f">{layout}", number)
    return list(struct.unpack(f">{len(content) // 2}H", content))


def model(number, **points):
    """Return a model's registers. Points not given hold "not implemented"."""
    size, offsets = MODELS[number]
    registers = [number, size - 2] + [0x8000] * (size - 2)
    for name in UNSIGNED & offsets.keys():
        registers[offsets[name]] = 0xFFFF
    for name, value in points.items():
        encoded = words("f" if isinstance(value, float) else "h", value)
        registers[offsets[name] : offsets[name] + len(encoded)] = encoded
    return registers


def sunspec(*models, base=40000, end=(0xFFFF, 0)):
    """Return {address: value} for a device with the common model and then these."""
    registers = [0x5375, 0x6E53, *model(1), *(word for m in models for word in m), *end]
    return dict(enumerate(registers, base))


def inverter(kw, state=MPPT, rating_kw=None, limit_percent=None):
    """Return an inverter's registers. With a rating, it also has the model that takes a limit."""
    models = [model(103, W=round(kw * 100), W_SF=1, St=state)]
    if rating_kw:
        percent = round(10 * (100 if limit_percent is None else limit_percent))
        models += [
            model(120, WRtg=round(rating_kw * 100), WRtg_SF=1),
            model(123, WMaxLimPct=percent, WMaxLimPct_SF=-1, WMaxLim_Ena=int(limit_percent is not None)),
        ]
    return sunspec(*models)


class ModbusServer:
    """`devices` maps unit ids to {address: value}. The values may be changed while it runs.

    So may its faults: `silent` for all units, the units in `silent_units` or `busy_units`, and
    `deaf_s` after connecting, in which a request is lost as it is in some dongles.
    """

    def __init__(self, devices, input_registers=None):
        self.devices, self.port = devices, free_port()
        self.input_registers = input_registers or {0: 0}
        self.requests, self.silent, self.silent_units, self.busy_units = [], False, set(), set()
        self.deaf_s = self.connections = self._connected_s = 0
        self.gate = threading.Event()  # answers wait while it is clear
        self.gate.set()

    def start(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._call(self._serve())
        return self

    def stop(self):
        self.gate.set()
        if self._thread.is_alive():
            self._call(self._server.shutdown())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _serve(self):
        self._server = ModbusTcpServer(
            [self._device(unit) for unit in self.devices],
            address=("127.0.0.1", self.port),
            trace_packet=self._filter,
            trace_connect=self._count,
        )
        await self._server.serve_forever(background=True)

    def _count(self, connected):
        if connected:
            self.connections, self._connected_s = self.connections + 1, time.monotonic()

    def _filter(self, sending, packet):
        is_deaf = time.monotonic() - self._connected_s < self.deaf_s
        return b"" if sending and (self.silent or is_deaf or packet[6] in self.silent_units) else packet

    def _device(self, unit):
        async def refresh(function, start, address, count, current, _written):
            self.requests.append((function, address, count))
            while not self.gate.is_set():
                await asyncio.sleep(0.01)
            if unit in self.busy_units:
                return ExcCodes.DEVICE_BUSY
            table = self.input_registers if function == 4 else self.devices[unit]
            for at in set(range(address, address + count)) & set(table):
                current[at - start] = table[at]
            return None

        def block(table):
            starts = [at for at in sorted(table) if at - 1 not in table]
            ends = [at + 1 for at in sorted(table) if at + 1 not in table]
            runs = zip(starts, ends, strict=True)
            return [SimData(start, count=end - start, datatype=DataType.REGISTERS) for start, end in runs]

        bits = [SimData(0, values=False, datatype=DataType.BITS)]
        tables = (bits, list(bits), block(self.devices[unit]), block(self.input_registers))
        return SimDevice(unit, simdata=tables, action=refresh)

    def source(self, **keys):
        """Return what names this server in a site file."""
        return {"host": "127.0.0.1", "port": self.port, **keys}

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(TIMEOUT_S)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
