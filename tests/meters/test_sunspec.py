import math
from contextlib import closing

import pytest

from sunahead.errors import SunaheadError
from sunahead.meters import open_meter
from support.devices import at, only_fault, site_with
from support.modbus import ModbusServer, model, sunspec


def meter_on(server, scale=1, timeout_s=10, **settings):
    source = {"host": "127.0.0.1", "port": server.port, **settings}
    meter = {"sunspec": source, "scale": scale, "timeout_s": timeout_s, "connect_delay_s": 0}
    return closing(open_meter(site_with(meter=meter)))


@pytest.mark.parametrize(
    ("registers", "kilowatts", "curtailed"),
    [
        (sunspec(model(103, W=4215, W_SF=1, St=4)), 42.15, False),
        (sunspec(model(120), model(103, W=31234, W_SF=-1, St=5), base=0), 3.1234, True),
        (sunspec(model(103, W=70, W_SF=3, St=7), base=50000), 70, False),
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
        (reading,) = meter.poll(at(0))
        assert (reading.time, reading.value, reading.curtailed) == (
            at(0),
            pytest.approx(kilowatts),
            curtailed,
        )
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


def test_the_second_meter_of_a_chain_can_be_chosen():
    registers = sunspec(
        model(103, W=9, W_SF=3), model(1), model(203, W=5, W_SF=3), model(1), model(203, W=7, W_SF=3)
    )
    with ModbusServer({1: registers}) as server:
        with meter_on(server, model=203, instance=2) as meter:
            assert meter.poll(at(0))[0].value == 7
        with meter_on(server, model=203, instance=3) as meter:
            assert meter.poll(at(0)) == []
            assert (
                "no SunSpec model 203 number 3; it has [1, 1, 1, 103, 203, 203]" in only_fault(meter).message
            )


@pytest.mark.parametrize("number", [302, 308])
def test_a_weather_station_is_the_meter_of_a_site_without_a_plant(number):
    with ModbusServer({1: sunspec(model(103, W=9, W_SF=3), model(number, GHI=812))}) as server:
        site = site_with(plant=None, meter={"sunspec": server.source(), "connect_delay_s": 0})
        with closing(open_meter(site)) as meter:
            assert meter.poll(at(0))[0].value == 812


def running_701(**points):
    return model(701, W_SF=3, **{"InvSt": 3, **points})


def limit_123(percent, enabled=1):
    return model(123, WMaxLimPct=percent * 100, WMaxLimPct_SF=-2, WMaxLim_Ena=enabled)


RATED_80 = model(120, WRtg=8000, WRtg_SF=1)
LIMIT_704 = model(704, WMaxLimPct=50, WMaxLimPct_SF=0, WMaxLimPctEna=1)


@pytest.mark.parametrize(
    ("models", "curtailed", "limit"),
    [
        ([model(103, W=40, W_SF=3, St=4), RATED_80, limit_123(50)], True, 40),
        ([model(103, W=20, W_SF=3, St=4), RATED_80, limit_123(50)], False, 40),
        ([model(103, W=20, W_SF=3, St=5), RATED_80, limit_123(50)], False, 40),  # throttled in name only
        ([model(103, W=40, W_SF=3, St=4), RATED_80, limit_123(50, enabled=0)], False, None),
        ([model(103, W=80, W_SF=3, St=5), RATED_80, limit_123(100)], False, None),  # clipping
        ([model(103, W=30, W_SF=3, St=4), RATED_80, model(121, WMax=60, WMax_SF=3), limit_123(50)], True, 30),
        ([model(103, W=45, W_SF=3, St=4), limit_123(50)], True, None),  # of a rating that nothing gives
        ([model(103, W=0, W_SF=3, St=8), RATED_80, limit_123(0)], True, 0),
        ([model(103, St=8), limit_123(0)], True, 0),
        ([running_701(W=40, ThrotPct=50)], True, None),
        ([running_701(W=40, ThrotPct=0)], False, None),
        ([running_701(W=40, ThrotPct=100)], False, None),
        ([running_701(W=0, ThrotPct=100, InvSt=7)], True, None),
        ([running_701(W=45), model(702, WMaxRtg=90, W_SF=3), LIMIT_704], True, 45),
    ],
)
def test_an_inverter_is_curtailed_only_while_its_limit_binds(models, curtailed, limit):
    with ModbusServer({1: sunspec(*models)}) as server, meter_on(server) as meter:
        (reading,) = meter.poll(at(0))
        assert (reading.curtailed, reading.limit, reading.availability) == (curtailed, limit, 1)
        assert meter.faults.take() == []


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
