"""The server is read by mbpoll and by plain sockets, neither of which shares code with it."""

import math
import re
import shutil
import socket
import struct
import subprocess
import threading
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from sunahead.config.modbus_server import ModbusServerSettings
from sunahead.errors import SunaheadError
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.message import Block, Forecast, Horizon, Ramp, SetPoint
from sunahead.outputs import modbus_map, modbus_server
from sunahead.outputs.modbus_server import ModbusServer
from sunahead.service.clock import SimulatedClock
from support.devices import NOON, at
from support.mqtt import TIMEOUT_S, wait_until
from support.service import DOCS, Rig

needs_mbpoll = pytest.mark.skipif(not shutil.which("mbpoll"), reason="needs mbpoll")
FORECAST = Forecast(
    *("roof", 7, NOON, at(180), "camera+meter", ("curtailed", "lens_dirty"), "toy-1", "kW"),
    quantile_levels=(0.05, 0.25, 0.5, 0.95),
    horizons=(Horizon(5, at(300), 80, 60.5, (20, 40, 62, 79)), Horizon(60, at(3600), 75, 50, (1, 2, 3, 4))),
    ramps=(Ramp(15, 10, 0.25, 0.125, 33),),
    present=70,
    availability=0.75,
    blocks=tuple(Block(15, at(900 * n), at(900 * n + 900), 55 + n, (30, 45, 56, 70)) for n in range(2)),
    set_point=SetPoint(8, 0.05, 41.5),
)


@contextmanager
def serving(forecast=FORECAST, **settings):
    clock = SimulatedClock(NOON.timestamp())
    server = ModbusServer(
        ModbusServerSettings(**{"port": 0, **settings}), "kW", clock.now_s, clock.monotonic_s
    )
    with closing(server):
        server.clock = clock
        if forecast:
            server.update(forecast)
        yield server


def mbpoll(server, address, kind, *more):
    options = ["-1", "-0", "-B", "-o", "10", "-p", server.port, "-r", address, "-t", kind, "127.0.0.1", *more]
    return subprocess.run(["mbpoll", *map(str, options)], capture_output=True, text=True, timeout=TIMEOUT_S)


def polled(server, address, kind, count):
    return [
        float(n)
        for n in re.findall(r"^\[\d+\]:\s+(\S+)", mbpoll(server, address, kind, "-c", count).stdout, re.M)
    ]


def connect(server, source="127.0.0.1"):
    return socket.create_connection(("127.0.0.1", server.port), TIMEOUT_S, (source, 0))


def frame(request, unit=1):
    return struct.pack(">HHHB", 9, 0, len(request) + 1, unit) + request


def ask(client, request, unit=1):
    """Return the answer from its function code on, or nothing if the server has hung up."""
    with suppress(ConnectionError):
        client.sendall(frame(request, unit))
        if head := client.recv(7, socket.MSG_WAITALL):
            assert (head[:2], head[6]) == (b"\0\x09", unit)
            return client.recv(int.from_bytes(head[4:6], "big") - 1)
    return b""


def read(client, address=0, count=1, unit=1):
    return ask(client, struct.pack(">BHH", 3, address, count), unit)


def state(server):
    """Return validity, heartbeat, age and set point."""
    with connect(server) as client:
        return struct.unpack(">4x3H16xf", read(client, 0, 14))


@needs_mbpoll
@pytest.mark.parametrize("table", [3, 4])
def test_every_value_is_at_its_documented_address(table):
    with serving() as server:
        assert polled(server, 0, table, 6) == [1, 1, 1, 0, 4, 0]
        assert polled(server, 6, f"{table}:int", 3) == [2**2 + 2**15, NOON.timestamp(), at(180).timestamp()]
        assert polled(server, 12, f"{table}:float", 5) == [41.5, 8, 0.05, 70, 0.75]
        assert polled(server, 1050, f"{table}:float", 5) == [60.5, 20, 62, 79, 80]
        assert polled(server, 1600, f"{table}:float", 1) == [50]
        assert polled(server, 2150, f"{table}:float", 4) == [0.25, 0.125, 33, 10]
        starts_s = [polled(server, address, f"{table}:int", 1)[0] for address in (4500, 4520, 4540)]
        assert starts_s == [NOON.timestamp(), at(900).timestamp(), 0]
        assert polled(server, 4522, f"{table}:float", 4) == [56, 30, 56, 70]
        assert math.isnan(polled(server, 1060, f"{table}:float", 1)[0])  # a horizon that is not published


@needs_mbpoll
def test_a_write_is_refused():
    with serving() as server:
        assert "Illegal function" in mbpoll(server, 1, 4, 0).stderr
        assert "Illegal function" in mbpoll(server, 12, "4:float", 99).stderr
        assert state(server) == (1, 1, 0, 41.5)


@needs_mbpoll
def test_a_controller_reads_what_the_service_publishes(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto, modbus_server={"port": 0}) as rig:
        forecast, server = rig.run(2), rig.service.modbus
        assert polled(server, 1, 4, 2) == [1, 2]
        assert polled(server, 12, "4:float", 1) == pytest.approx([forecast["set_point"]["power"]], rel=1e-5)
        rig.clock.wait(120, threading.Event())  # the loop hangs
        assert polled(server, 1, 4, 3) == [0, 2, 180]
    with pytest.raises(ConnectionRefusedError):
        connect(server)


def test_validity_ends_by_itself_and_takes_the_values_with_it():
    with serving(None) as server:
        assert state(server) == pytest.approx((0, 0, 0xFFFF, math.nan), nan_ok=True)
        server.update(FORECAST)
        server.clock.wait(179, threading.Event())
        assert state(server) == (1, 1, 179, 41.5)
        server.clock.wait(1, threading.Event())
        assert state(server) == pytest.approx((0, 1, 180, math.nan), nan_ok=True)
        server.clock.start_s -= 170
        assert state(server)[0] == 0


@pytest.mark.parametrize(
    "change", [{"mode": "climatology"}, {"flags": ("clock_unsynchronised",)}, {"issued_at": at(120)}]
)
def test_a_forecast_that_must_not_be_used_is_not_valid(change):
    with serving(replace(FORECAST, **change)) as server:
        assert state(server)[:2] == (0, 1)


def test_every_flag_has_a_documented_bit():
    assert {flag.value for flag in Flag} <= set(modbus_map.FLAG_BITS)
    page = (DOCS / "scada/modbus.md").read_text()
    assert re.findall(r"(\d+) `([a-z_]+)`[,.]", page.split("flag bits")[-1].split("\n\n")[0]) == [
        (str(bit), flag) for bit, flag in enumerate(modbus_map.FLAG_BITS)
    ]


def test_reads_outside_the_map_are_refused_and_any_unit_id_is_served():
    with serving() as server, connect(server) as client:
        assert read(client, modbus_map.SIZE - 1, 2) == read(client, 65535, 125) == b"\x83\x02"
        assert read(client, 0, 126) == b"\x83\x03"
        assert read(client, modbus_map.SIZE - 1)[0] == 3
        assert read(client, unit=0) == read(client, unit=255) == b"\x03\x02\x00\x01"


def test_no_other_function_is_carried_out():
    with serving() as server, connect(server) as client:

        @given(st.integers(1, 127).filter(lambda code: code not in (3, 4)), st.binary(max_size=12))
        def check(code, rest):
            assert ask(client, bytes([code]) + rest) == bytes([code | 0x80, 1])

        check()
        assert state(server) == (1, 1, 0, 41.5)


def test_only_the_listed_clients_get_an_answer(caplog):
    with serving(allowed_clients=["127.0.0.2/31"]) as server:
        with connect(server) as stranger, connect(server, "127.0.0.3") as controller:
            assert read(controller) and not read(stranger)
        assert "127.0.0.1: it is not in modbus_server.allowed_clients" in caplog.text


def test_connections_are_limited_and_an_abandoned_one_makes_room(monkeypatch):
    with serving(max_connections=2) as server, connect(server) as first, connect(server) as second:
        assert read(first) and read(second)
        with connect(server) as third:
            assert not read(third)
        monkeypatch.setattr(modbus_server, "IDLE_S", 0)
        with connect(server) as third:
            assert read(third) and read(second) and not read(first)


def test_a_closed_connection_frees_its_place():
    def answered():
        with connect(server) as client:
            return read(client)

    with serving(max_connections=1) as server:
        for _ in range(3):
            wait_until(answered)


def test_a_flood_or_rubbish_costs_only_its_own_connection():
    with serving() as server, connect(server) as flooder, connect(server) as browser:
        flooder.sendall(frame(struct.pack(">BHH", 3, 0, 125)) * 2000)
        browser.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert not read(flooder)
        assert state(server) == (1, 1, 0, 41.5)


def test_it_is_not_opened_to_a_network_without_a_list():
    with pytest.raises(ValidationError, match="allowed_clients"):
        ModbusServerSettings(listen="0.0.0.0")


def test_a_taken_port_is_explained():
    with serving() as server, pytest.raises(SunaheadError, match=r"in use.*modbus_server\.port"):  # noqa: SIM117
        with serving(port=server.port):
            pass


def test_the_documented_controller_falls_back_without_a_valid_forecast():
    example = {}
    exec(re.search(r"```python\n(.*?)```", (DOCS / "scada/modbus.md").read_text(), re.S)[1], example)
    with serving() as server:
        client = example["ModbusTcpClient"]("127.0.0.1", port=server.port, timeout=TIMEOUT_S)
        assert example["export_limit_kw"](client, 5) == 41.5
        server.clock.wait(180, threading.Event())
        assert example["export_limit_kw"](client, 5) == 5
    with closing(client):
        assert example["export_limit_kw"](client, 5) == 5
