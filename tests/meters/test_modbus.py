import socketserver
import threading
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunahead.errors import SunaheadError
from sunahead.meters import open_meter
from support.devices import at, only_fault, site_with
from support.modbus import ModbusServer, words
from support.mqtt import wait_until


def meter_on(server, register, **meter):
    source = {"host": "127.0.0.1", "port": server.port, "address": 10, **register}
    return closing(
        open_meter(site_with(meter={"modbus": source, "timeout_s": 10, "connect_delay_s": 0, **meter}))
    )


@pytest.mark.parametrize(
    ("registers", "register", "meter", "kilowatts"),
    [
        (words("h", -425), {}, {"scale": -0.1}, 42.5),
        (words("H", 50000), {"type": "uint16"}, {"unit": "W"}, 50),
        (words("i", 98765), {"type": "int32"}, {"unit": "W"}, 98.765),
        (words("I", 98765)[::-1], {"type": "uint32", "low_word_first": True}, {"unit": "W"}, 98.765),
        (words("q", 70000), {"type": "int64"}, {"unit": "W"}, 70),
        (words("f", 0.0625), {"type": "float32"}, {"unit": "MW"}, 62.5),
        (words("d", 12.25), {"type": "float64"}, {}, 12.25),
    ],
)
def test_every_type_and_unit_is_read(registers, register, meter, kilowatts):
    with (
        ModbusServer({1: dict(enumerate(registers, 10))}) as server,
        meter_on(server, register, **meter) as m,
    ):
        assert m.poll(at(0))[0].value == pytest.approx(kilowatts)


def test_input_registers_are_a_table_of_their_own():
    with ModbusServer({3: {10: 1}}, {10: 77}) as server:  # noqa: SIM117
        with meter_on(server, {"table": "input", "device_id": 3}) as meter:
            assert meter.poll(at(0))[0].value == 77


@pytest.mark.parametrize(
    ("below", "state", "curtailed"),
    [
        (None, 0, False),
        (None, 1, True),
        (None, 0x8000, False),
        (100, 100, False),
        (100, 60, True),
        (100, 90, False),  # the plant gives far less than that by itself
        (100, 0, True),
    ],
)
def test_curtailment_is_a_flag_or_a_set_point(below, state, curtailed):
    register = {"curtailed": {"address": 20, "below": below}}
    with ModbusServer({1: {10: 50, 20: state}}) as server, meter_on(server, register) as meter:
        assert meter.poll(at(0))[0].curtailed is curtailed


@pytest.mark.parametrize(
    ("register", "cause"),
    [
        ({"address": 99}, "no such address"),
        ({"address": 65535, "type": "int32"}, "past 65535"),
        ({"device_id": 9}, "Check the device id"),
        ({"type": "uint16"}, "nan in place of a value"),
        ({"address": 11}, "Check meter.unit"),
    ],
)
def test_a_wrong_register_is_explained(register, cause):
    with ModbusServer({1: {10: 0xFFFF, 11: 30000}}) as server, meter_on(server, register) as meter:
        assert meter.poll(at(0)) == []
        assert cause in only_fault(meter).message


def test_a_silent_device_times_out_and_is_read_again_once_it_answers():
    with ModbusServer({1: {10: 5}}) as server, meter_on(server, {}, timeout_s=0.5) as meter:
        server.silent = True
        assert meter.poll(at(0)) == []
        assert only_fault(meter).kind == "unreachable"
        server.silent, seconds = False, iter(range(5, 10**6, 5))
        assert wait_until(lambda: meter.poll(at(next(seconds))))[0].value == 5


def test_polling_goes_on_after_the_clock_steps_back():
    with ModbusServer({1: {10: 5}}) as server, meter_on(server, {}) as meter:
        assert meter.poll(at(0)) and meter.poll(at(-3600))


def test_irradiance_and_power_are_not_mixed_up():
    source = {"host": "127.0.0.1", "address": 0}
    with pytest.raises(SunaheadError, match="reports W/m2, but this site forecasts kW"):
        open_meter(site_with(meter={"modbus": source, "unit": "W/m2"}))
    with pytest.raises(SunaheadError, match="reports kW, but this site forecasts W/m2"):
        open_meter(site_with(plant=None, meter={"modbus": source, "unit": "kW"}))


def test_any_answer_gives_a_believable_reading_or_a_fault():
    class Babbler(socketserver.BaseRequestHandler):
        def handle(self):
            request, body = self.request.recv(12), self.server.body
            self.request.sendall(request[:4] + (len(body) + 1).to_bytes(2, "big") + request[6:7] + body)

    with socketserver.TCPServer(("127.0.0.1", 0), Babbler) as server:
        server.port = server.server_address[1]

        @given(st.sampled_from([b"", b"\x03", b"\x03\x02", b"\x83", b"\x01", b"\x2b"]), st.binary(max_size=4))
        def check(start, rest):
            server.body = start + rest
            (answering := threading.Thread(target=server.handle_request)).start()
            with meter_on(server, {}) as meter:
                readings = meter.poll(at(0))
            answering.join()
            assert len(readings) + len(meter.faults.take()) == 1
            assert all(-12 <= reading.value <= 240 for reading in readings)

        check()
