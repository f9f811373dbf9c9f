"""A plant of 100 kW with several inverters, some of which fail."""

import itertools
import threading
from contextlib import ExitStack, closing

import pytest

from sunahead.meters import modbus, open_meter
from support.devices import at, only_fault, site_with
from support.modbus import FAULT, MPPT, OFF, SLEEPING, STANDBY, STARTING, THROTTLED, ModbusServer, inverter
from support.mqtt import wait_until

DAWN_S = -6.6 * 3600  # the sun has just risen


def plant_of(*inverters):
    return ModbusServer(dict(enumerate(inverters, 1)))


def meter_on(*servers, wait_s=60, **settings):
    first, *more = [server.source(device_ids=list(server.devices)) for server in servers]
    meter = {"sunspec": first | {"more_hosts": more}, "connect_delay_s": 0, "interval_s": 60, "timeout_s": 10}
    return closing(open_meter(site_with(meter=meter | settings), wait_s))


def rounds(meter, step_s=60):
    """Return a function that gives the readings of the next round."""
    seconds = itertools.count(0, step_s)
    return lambda: meter.poll(at(next(seconds)))


@pytest.mark.parametrize("failed", [1, 15, 20])
def test_inverters_in_fault_lower_the_availability_and_are_named(failed):
    inverters = [inverter(0, FAULT)] * failed + [inverter(4)] * (20 - failed)
    with plant_of(*inverters) as server, meter_on(server) as meter:
        (reading,) = meter.poll(at(0))
        assert (reading.value, reading.curtailed) == (4 * (20 - failed), False)
        assert reading.availability == pytest.approx(1 - failed / 20)
        assert f"{failed} of 20 in fault: device 1 at 127.0.0.1:{server.port}" in only_fault(meter).message


@pytest.mark.parametrize(
    ("inverters", "time_s", "availability"),
    [
        ([(40, FAULT), (40, MPPT)], 0, 1),  # a fault at full power
        ([(0, STARTING), (40, MPPT)], 0, 0.5),
        ([(0, MPPT), (40, MPPT)], 0, 0.5),  # a blown fuse that the inverter does not report
        ([(0, SLEEPING), (1, MPPT)], 0, 1),  # a very dark sky
        ([(0, SLEEPING), (0, SLEEPING)], 0, None),
        ([(0, STANDBY), (0, OFF)], 0, 0),  # a lost grid
        ([(0, STANDBY), (0, OFF)], DAWN_S, None),
        ([(0, STARTING), (0.5, MPPT)], DAWN_S, 1),
        ([(0, FAULT, 10), (60, MPPT, 70)], 0, 0.875),
    ],
)
def test_an_outage_is_told_from_darkness(inverters, time_s, availability):
    with plant_of(*(inverter(*each) for each in inverters)) as server, meter_on(server) as meter:
        (reading,) = meter.poll(at(time_s))
        assert (reading.availability, reading.curtailed) == (availability, False)
        assert bool(meter.faults.take()) == (availability not in (1, None))


def test_inverters_without_a_limit_show_what_a_partly_curtailed_plant_could_give():
    held, shaded = inverter(5, THROTTLED, 20, limit_percent=25), inverter(3, MPPT, 20, limit_percent=25)
    with plant_of(held, shaded, inverter(30, MPPT, 40)) as server, meter_on(server) as meter:
        (reading,) = meter.poll(at(0))
        assert (reading.value, reading.curtailed, reading.limit, reading.reference) == (38, True, 50, 60)


def test_an_inverter_in_fault_adds_nothing_to_the_limit():
    with (
        plant_of(inverter(20, MPPT, 40, 50), inverter(0, FAULT, 40, 50)) as server,
        meter_on(server) as meter,
    ):
        (reading,) = meter.poll(at(0))
        assert (reading.limit, reading.availability, reading.curtailed) == (20, 0.5, True)


def test_a_busy_inverter_is_made_up_for_and_later_left_out():
    with plant_of(inverter(8), inverter(30), inverter(34)) as server, meter_on(server) as meter:
        assert meter.poll(at(0))[0].value == 72
        server.busy_units = {1}
        server.devices |= {2: inverter(15), 3: inverter(17)}
        (reading,) = meter.poll(at(60))
        assert (reading.value, reading.availability) == (36, 1)
        message = only_fault(meter).message
        assert "estimated from the others: device 1 at" in message and "is busy" in message
        (reading,) = meter.poll(at(360))
        assert (reading.value, reading.availability) == (32, pytest.approx(2 / 3))
        assert "left out: device 1 at" in only_fault(meter).message


def test_a_lost_host_that_is_most_of_the_plant_is_not_made_up_for():
    with (
        plant_of(inverter(20)) as small,
        plant_of(*[inverter(20)] * 3) as large,
        meter_on(small, large) as meter,
    ):
        next_round = rounds(meter)
        assert next_round()[0].value == 80
        large.stop()
        (reading,) = next_round()
        assert (reading.value, reading.availability) == (20, 0.25)
        assert f"Cannot connect to the meter at 127.0.0.1:{large.port}" in only_fault(meter).message
        large.start()
        assert next_round()[0].value == 80


def test_a_silent_inverter_costs_its_share_and_not_the_connection():
    with plant_of(*[inverter(20)] * 4) as server, meter_on(server, timeout_s=0.5) as meter:
        server.silent_units, next_round = {2}, rounds(meter)
        (reading,) = wait_until(lambda: [r for r in next_round() if r.value == 60])
        assert reading.availability == 0.75
        assert f"device 2 at 127.0.0.1:{server.port} did not answer" in only_fault(meter).message
        server.silent_units = set()
        wait_until(lambda: [reading for reading in next_round() if reading.value == 80])
        assert server.connections == 1


def test_a_round_does_not_wait_for_an_inverter_that_is_known_to_be_silent():
    with plant_of(inverter(20), inverter(20)) as server, meter_on(server, wait_s=0, timeout_s=10) as meter:
        server.silent_units = {2}
        wait_until(lambda: meter.poll(at(0)))
        server.requests.clear()
        meter.poll(at(60))
        wait_until(lambda: len(server.requests) == 2)
        assert server.requests == [(3, 40070, 39), (3, 40000, 2)]  # the one that answers comes first
        assert wait_until(lambda: meter.poll(at(61)))[0].value == 20


def test_a_connection_that_stays_silent_is_replaced(monkeypatch):
    monkeypatch.setattr(modbus, "RECONNECT_AFTER_S", 0.2)
    with plant_of(inverter(20)) as server, meter_on(server, timeout_s=0.1) as meter:
        server.silent, next_round = True, rounds(meter)
        wait_until(lambda: next_round() or server.connections > 1)
        assert len(server.requests) >= 2


def test_a_late_answer_is_not_taken_for_the_next():
    with (
        ModbusServer({1: {0: 11, 1: 22}}) as server,
        closing(modbus.Link("127.0.0.1", server.port, 30)) as link,
    ):
        server.gate.clear()
        link.wait_s = 0.05
        with pytest.raises(modbus.Silent):
            link.read(1, 0, 1)
        server.gate.set()
        link.wait_s = 30
        assert link.read(1, 1, 1) == [22] and server.connections == 1
        link.disconnect()


def test_a_dongle_gets_its_quiet_time_after_connecting():
    with plant_of(inverter(20)) as server, meter_on(server, connect_delay_s=1.5) as meter:
        server.deaf_s = 0.3
        assert meter.poll(at(0))[0].value == 20


def test_hosts_are_read_at_once_and_the_caller_does_not_wait():
    threads = threading.active_count()
    with ExitStack() as stack:
        servers = [stack.enter_context(plant_of(inverter(10))) for _ in range(3)]
        for server in servers:
            server.gate.clear()
        meter = stack.enter_context(meter_on(*servers, wait_s=0))
        assert meter.poll(at(0)) == []
        wait_until(lambda: all(server.requests for server in servers))
        assert meter.faults.take() == []
        for server in servers:
            server.gate.set()
        assert wait_until(lambda: meter.poll(at(1)))[0].value == 30
    wait_until(lambda: threading.active_count() <= threads)


def test_a_host_that_overruns_the_interval_does_not_hold_up_the_reading():
    with (
        plant_of(inverter(10)) as quick,
        plant_of(inverter(20)) as slow,
        meter_on(quick, slow, wait_s=0) as meter,
    ):
        wait_until(lambda: meter.poll(at(0)))
        slow.gate.clear()
        quick.devices[1], next_round = inverter(15), rounds(meter)
        wait_until(lambda: [reading for reading in next_round() if reading.value == 35])
