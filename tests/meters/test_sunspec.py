import math
from contextlib import closing

import pytest

from sunahead.errors import SunaheadError
from sunahead.meters import open_meter
from sunahead.observations import Reading
from support.devices import at, only_fault, site_with
from support.modbus import ModbusServer, model, sunspec


def meter_on(server, scale=1, timeout_s=10, **settings):
    source = {"host": "127.0.0.1", "port": server.port, **settings}
    return closing(open_meter(site_with(meter={"sunspec": source, "scale": scale, "timeout_s": timeout_s})))


@pytest.mark.parametrize(
    ("registers", "kilowatts", "curtailed"),
    [
        (sunspec(model(103, W=4215, W_SF=1, St=4)), 42.15, False),
        (sunspec(model(120), model(103, W=31234, W_SF=-1, St=5), base=0), 3.1234, True),
        (sunspec(model(103, W=0, W_SF=0, St=7), base=50000), 0, True),
        (sunspec(model(103, St=2)), 0, False),
        (sunspec(model(113, W=61250.0, St=5)), 61.25, True),
        (sunspec(model(701, W=812, W_SF=2, InvSt=3)), 81.2, False),
        (sunspec(model(701, W=500, W_SF=2, InvSt=4)), 50, True),
        (sunspec(model(203, W=-120, W_SF=0), end=()), -0.12, False),
        (sunspec(model(213, W=7000.0), end=(0xFFFF,)), 7, False),
        (sunspec(model(203, W=5, W_SF=3), model(103, W=9, W_SF=3, St=4)), 9, False),
    ],
)
def test_power_and_throttling_are_found_along_the_chain(registers, kilowatts, curtailed):
    with ModbusServer({1: registers}) as server, meter_on(server) as meter:
        assert meter.poll(at(0)) == [Reading(at(0), pytest.approx(kilowatts), curtailed)]
        assert meter.faults.take() == []


def test_a_meter_behind_an_inverter_can_be_chosen_and_its_sign_turned():
    registers = sunspec(model(103, W=9, W_SF=3, St=4), model(203, W=-55, W_SF=3))
    with ModbusServer({1: registers}) as server, meter_on(server, model=203, scale=-1) as meter:
        assert meter.poll(at(0))[0].value == 55


def test_later_readings_take_one_request_each_interval_and_follow_the_scale_factor():
    with ModbusServer({1: sunspec(model(103, W=9000, W_SF=0, St=4))}) as server, meter_on(server) as meter:
        meter.poll(at(0))
        server.requests.clear()
        server.devices[1] = sunspec(model(103, W=4000, W_SF=1, St=4))
        assert meter.poll(at(1)) == []
        assert meter.poll(at(5))[0].value == 40
        assert server.requests == [(3, 40070, 39)]


def test_inverters_are_added_up_and_a_missing_one_gives_no_reading():
    running, throttled = (sunspec(model(103, W=10, W_SF=3, St=state)) for state in (4, 5))
    with ModbusServer({1: running, 2: running}) as first, ModbusServer({126: throttled}) as second:
        other = {"host": "127.0.0.1", "port": second.port, "device_ids": [126]}
        with meter_on(first, device_ids=[1, 2], more_hosts=[other]) as meter:
            assert meter.poll(at(0)) == [Reading(at(0), 30, True)]
            second.stop()
            assert meter.poll(at(5)) == []
            assert str(second.port) in only_fault(meter).message
            second.start()
            assert meter.poll(at(10)) == [Reading(at(10), 30, True)]


def test_a_changed_map_is_walked_again():
    before = sunspec(model(103, W=1, W_SF=3, St=4), model(120), model(120))
    with ModbusServer({1: before}) as server, meter_on(server) as meter:
        meter.poll(at(0))
        server.devices[1] = sunspec(model(120), model(113, W=2000.0, St=4))
        assert meter.poll(at(5)) == []
        assert meter.poll(at(10))[0].value == 2


@pytest.mark.parametrize(
    ("registers", "kind", "cause"),
    [
        ({0: 1, 1: 2}, "unreachable", "no SunSpec marker"),
        (sunspec(model(120)), "unreachable", "it has [1, 120]"),
        (sunspec(*[[64001, 0]] * 300), "unreachable", "no SunSpec inverter or meter model"),
        (sunspec([64001, 0xFFF0]), "unreachable", "no SunSpec inverter or meter model"),
        (sunspec(model(103, W_SF=0, St=4)), "rejected", "nan in place of a value"),
        (sunspec(model(103, W=5, St=4)), "rejected", "nan in place of a value"),
        (sunspec(model(103, W=5, W_SF=999, St=4)), "rejected", "nan in place of a value"),
        (sunspec(model(113, W=math.inf, St=4)), "rejected", "inf in place of a value"),
        (sunspec(model(203, W=-80, W_SF=3)), "rejected", "make meter.scale negative"),
    ],
)
def test_a_device_without_a_usable_power_is_explained(registers, kind, cause):
    with ModbusServer({1: registers}) as server, meter_on(server) as meter:
        assert meter.poll(at(0)) == []
        fault = only_fault(meter)
        assert fault.kind == kind and cause in fault.message


def test_a_model_without_ac_power_is_refused_at_the_start():
    with pytest.raises(SunaheadError, match="model 160 has no AC power"):
        open_meter(site_with(meter={"sunspec": {"host": "127.0.0.1", "model": 160}}))
