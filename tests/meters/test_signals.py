"""Sums of unlike meters, and what is read beside the power."""

import itertools
import math
from contextlib import closing

import pytest
from pydantic import ValidationError

from sunahead.meters import open_meter
from support.devices import at, only_fault, site_with
from support.modbus import FAULT, MPPT, STANDBY, ModbusServer, inverter, model, sunspec
from support.mqtt import wait_until

PLANT = {"dc_kw": 100, "ac_limit_kw": 80}
REGISTER = {"modbus": {"host": "127.0.0.1", "address": 0}}


def opened(broker=None, **meter):
    sections = {"mqtt": {"broker": broker.url, "client_id": "one"}} if broker else {}
    meter = {"connect_delay_s": 0, "timeout_s": 10, **meter}
    return closing(open_meter(site_with(plant=PLANT, meter=meter, **sections)))


def register(server, address, **keys):
    return {"modbus": server.source(address=address), **keys}


def reading_where(meter, condition, start_s=0):
    """Poll a new round each time, with a clock that stays close to `start_s`."""
    seconds = itertools.cycle([start_s, start_s + 5])
    return wait_until(lambda: [reading for reading in meter.poll(at(next(seconds))) if condition(reading)])[
        -1
    ]


def test_every_signal_joins_the_reading_over_one_connection():
    devices = {1: {0: 30, 1: 500, 2: 19}, 2: sunspec(model(302, POAI=700)), 3: inverter(3.5)}
    with ModbusServer(devices) as server:
        signals = {
            "limit": register(server, 1, unit="percent", scale=0.1),
            "availability": register(server, 2, scale=0.05),
            "irradiance": {"sunspec": server.source(device_ids=[2])},
            "reference": {"sunspec": server.source(device_ids=[3]), "dc_kw": 5},
        }
        with opened(**register(server, 0), **signals) as meter:
            (r,) = meter.poll(at(0))
            assert (r.value, r.curtailed, r.irradiance, r.reference) == (30, False, 700, 70)
            assert (r.limit, r.availability) == pytest.approx((40, 0.95))
            assert (server.connections, meter.faults.take()) == (1, [])

            server.devices[3] = inverter(0, FAULT)
            assert meter.poll(at(5))[0].reference is None
            assert only_fault(meter).message.startswith("meter.reference: 1 of 1 in fault")


@pytest.mark.parametrize(("number", "limit"), [(0, 0), (40, 40), (80, None), (32000, None), (0x8000, None)])
def test_a_limit_is_lifted_by_a_large_number_or_by_no_value(number, limit):
    with ModbusServer({1: {0: 30, 1: number}}) as server:  # noqa: SIM117
        with opened(**register(server, 0), limit=register(server, 1)) as meter:
            assert meter.poll(at(0))[0].limit == limit


def test_a_bad_signal_is_named_and_the_power_is_kept():
    with ModbusServer({1: {0: 30, 1: 1}}) as server:  # noqa: SIM117
        with opened(**register(server, 0), availability=register(server, 1)) as meter:
            assert meter.poll(at(0))[0].availability == 1
            server.devices[1][1] = 95
            (reading,) = meter.poll(at(5))
            assert (reading.value, reading.availability) == (30, None)
            fault = only_fault(meter)
            assert fault.kind == "unreachable" and "Check meter.availability.scale" in fault.message


def test_a_lost_signal_stands_for_two_minutes():
    with ModbusServer({1: {0: 30}}) as first, ModbusServer({1: {0: 40}}) as second:  # noqa: SIM117
        with opened(**register(first, 0), limit=register(second, 0)) as meter:
            meter.poll(at(0))
            second.stop()
            assert [meter.poll(at(seconds))[0].limit for seconds in (60, 180)] == [40, None]
            assert "meter.limit: Cannot connect" in only_fault(meter).message


def test_inverters_give_their_states_and_limits_beside_a_revenue_meter():
    with ModbusServer({1: {0: 19}, 2: inverter(20, MPPT, 40, 50), 3: inverter(0, FAULT, 40)}) as server:
        inverters = {"sunspec": server.source(device_ids=[2, 3])}
        with opened(**register(server, 0), availability=inverters, limit=inverters) as meter:
            (r,) = meter.poll(at(0))
            assert (r.value, r.availability, r.limit, r.curtailed) == (19, 0.5, 20, True)


def test_standby_under_a_set_point_of_zero_is_no_outage():
    with ModbusServer({1: {0: 0}, 2: inverter(0, STANDBY)}) as server:  # noqa: SIM117
        with opened(sunspec=server.source(device_ids=[2]), limit=register(server, 0)) as meter:
            (reading,) = meter.poll(at(0))
            assert (reading.limit, reading.availability, reading.curtailed) == (0, 1, True)


def test_a_pyranometer_is_still_read_when_the_meter_is_lost():
    with ModbusServer({1: {0: 0x8000, 1: 640}}) as server:  # noqa: SIM117
        with opened(**register(server, 0), irradiance=register(server, 1)) as meter:
            assert meter.poll(at(0)) == []
            (reading,) = meter.poll(at(125))
            assert math.isnan(reading.value) and reading.irradiance == 640


def test_a_set_point_on_a_topic_holds_until_the_next_even_if_the_clock_steps(mosquitto):
    mosquitto.publish("plant/roof/set-point", '{"kw": 25}', retain=True)
    limit = {"mqtt": {"topic": "plant/roof/set-point", "json_path": "kw"}}
    with (
        ModbusServer({1: inverter(25)}) as server,
        opened(mosquitto, sunspec=server.source(), limit=limit) as meter,
    ):
        reading_where(meter, lambda reading: reading.limit == 25)
        assert [meter.poll(at(seconds))[0].limit for seconds in (9000, -9000)] == [25, 25]
        mosquitto.publish("plant/roof/set-point", '{"kw": null}')
        reading_where(meter, lambda reading: reading.limit is None)
        assert meter.faults.take() == []


def test_a_topic_that_never_speaks_is_named(mosquitto):
    limit = {"mqtt": {"topic": "plant/roof/set-point"}}
    with (
        ModbusServer({1: inverter(25)}) as server,
        opened(mosquitto, sunspec=server.source(), limit=limit) as meter,
    ):
        assert meter.poll(at(0)) and meter.faults.take() == []
        assert meter.poll(at(100))
        assert "publishes on plant/roof/set-point, retained" in only_fault(meter).message


def test_a_meter_on_a_topic_keeps_its_stamps_beside_a_set_point_on_another(mosquitto):
    mosquitto.publish("plant/roof/set-point", "50", retain=True)
    power = {"topic": "plant/roof/meter", "json_path": "kw", "time_path": "t"}
    limit = {"mqtt": {"topic": "plant/roof/set-point"}, "unit": "percent"}
    with opened(mosquitto, mqtt=power, limit=limit) as meter:
        message = f'{{"kw": 39, "t": {at(7).timestamp()}}}'
        (reading, *_) = wait_until(
            lambda: (mosquitto.publish(power["topic"], message), [r for r in meter.poll(at(6)) if r.limit])[1]
        )
        assert (reading.time, reading.value, reading.limit) == (at(7), 39, 40)


def test_meters_of_every_kind_are_added_up(mosquitto, tmp_path):
    (log := tmp_path / "log.csv").write_text(
        "time,power\n2026-06-21T11:58:30Z,3000\n2026-06-21T11:59:30Z,4000\n"
    )
    mosquitto.publish("plant/roof/meter", f'{{"kw": 10, "t": {at(0).timestamp()}}}', retain=True)
    with ModbusServer({1: inverter(40), 2: {0: 2000}}) as server:
        more = [
            {"modbus": server.source(address=0, device_id=2), "unit": "W", "scale": 10, "dc_kw": 25},
            {"mqtt": {"topic": "plant/roof/meter", "json_path": "kw", "time_path": "t"}, "dc_kw": 15},
            {"csv": {"path": log}, "unit": "W", "dc_kw": 5},
        ]
        with opened(mosquitto, sunspec=server.source(), more_meters=more) as meter:
            assert reading_where(meter, lambda _: True).value == 74  # no partial sum comes first
            (reading,) = meter.poll(at(400))
            assert (reading.value, reading.availability) == (60, 0.8)
            assert f"left out: plant/roof/meter, {log}" in only_fault(meter).message


@pytest.mark.parametrize(
    ("plant", "meter", "cause"),
    [
        (PLANT, {"limit": REGISTER}, "power's own source is missing"),
        (PLANT, REGISTER | {"limit": {"unit": "kW"}}, "say where it is read"),
        (PLANT, REGISTER | {"mqtt": {"topic": "a"}}, "go under meter.more_meters"),
        (PLANT, REGISTER | {"more_meters": [REGISTER | {"dc_kw": 100}]}, "nothing for the first meter"),
        (PLANT, REGISTER | {"reference": REGISTER | {"dc_kw": 5000}}, "give both in kW"),
        ({"dc_kw": 100}, REGISTER | {"limit": REGISTER | {"unit": "percent"}}, "needs plant.ac_limit_kw"),
        (None, REGISTER | {"irradiance": REGISTER}, "needs a `plant` section"),
    ],
)
def test_settings_that_cannot_work_are_refused(plant, meter, cause):
    with pytest.raises(ValidationError, match=cause):
        site_with(plant=plant, meter=meter)


def test_each_late_row_of_a_logger_gets_the_signals_of_its_own_time(tmp_path):
    (log := tmp_path / "log.csv").write_text(
        "time,power,GHI\n2026-06-21T11:50:00Z,60,800\n2026-06-21T11:55:00Z,40,810\n2026-06-21T12:00:00Z,20,\n"
    )
    (orders := tmp_path / "orders.csv").write_text(
        "Time;Set point (%)\n2026-06-01T08:00:00Z;100\n2026-06-21T11:52:00Z;50\n2026-06-21T11:58:00Z;25\n"
    )
    limit = {"csv": {"path": orders, "power_column": "Set point (%)"}, "unit": "percent"}
    irradiance = {"csv": {"path": log, "power_column": "GHI"}}
    with opened(
        csv={"path": log, "power_column": "power"}, unit="kW", limit=limit, irradiance=irradiance
    ) as meter:
        rows = [(r.value, r.limit, r.irradiance) for r in meter.poll(at(0))]
        assert rows == [(60, None, 800), (40, 40, 810), (20, 20, None)]
