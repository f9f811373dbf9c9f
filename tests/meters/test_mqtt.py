import itertools
import json
from contextlib import closing, contextmanager

import pytest

from sunahead.meters import open_meter
from sunahead.meters.mqtt import MAX_WAITING
from support.devices import NOON, at, site_with
from support.mqtt import wait_until


@contextmanager
def subscribed(mosquitto, unit=None, **settings):
    site = site_with(mqtt=mosquitto.settings, meter={"mqtt": {"topic": "plant/p", **settings}, "unit": unit})
    with closing(open_meter(site)) as meter:
        meter._connection.wait_connected(60)
        yield meter


def send(mosquitto, *messages):
    with mosquitto.listen("nothing") as sender:
        for message in messages:
            sender.publish(*(message if isinstance(message, tuple) else ("plant/p", message)))


def readings_of(meter, count):
    readings = []
    wait_until(lambda: readings.extend(meter.poll(NOON)) or len(readings) >= count)
    return readings


def test_bad_messages_are_counted_and_good_ones_between_them_kept(mosquitto):
    with subscribed(mosquitto, unit="W") as meter:
        send(mosquitto, "1000", "NaN", "offline", "1e12", b"\xff", "9" * 70_000, b"0" * 2**20 + b"0", "2000")
        first, second = readings_of(meter, 2)
        assert (first.value, second.value) == (1, 2)
        assert at(-60) < first.time <= NOON
        assert [(fault.kind, fault.count) for fault in meter.faults.take()] == [("rejected", 6)]


def test_a_message_gives_its_own_time_and_curtailment(mosquitto):
    paths = {"json_path": "ac.kw", "time_path": "t", "curtailed_path": "limited"}
    times = ["1970-01-01T00:00:00Z", "2026-06-21T13:00:00Z", "2026-06-21T13:59:30"]
    with subscribed(mosquitto, **paths) as meter:
        send(mosquitto, *(json.dumps({"ac": {"kw": 40}, "t": time, "limited": True}) for time in times))
        (reading,) = readings_of(meter, 1)
        assert (reading.time, reading.value, reading.curtailed) == (at(-30), 40, True)
        (fault,) = meter.faults.take()
        assert fault.count == 2 and "meter's clock" in fault.message


def test_curtailment_on_its_own_topic_holds_until_it_is_lifted(mosquitto):
    mosquitto.publish("plant/limit", "true", retain=True)
    with subscribed(mosquitto, curtailed_topic="plant/limit") as meter:
        send(mosquitto, "1", ("plant/limit", "what"), "2", ("plant/limit", "0"), "3")
        assert [reading.curtailed for reading in readings_of(meter, 3)] == [True, True, False]
        assert "plant/limit" in meter.faults.take()[0].message


def test_a_retained_number_of_unknown_age_is_not_taken_for_the_present(mosquitto):
    mosquitto.publish("plant/p", "99", retain=True)
    with subscribed(mosquitto) as meter:
        send(mosquitto, "1")
        assert [reading.value for reading in readings_of(meter, 1)] == [1]


def test_a_flood_keeps_the_newest_messages(mosquitto):
    with subscribed(mosquitto, unit="W") as meter:
        send(mosquitto, *map(str, range(MAX_WAITING + 20)))
        wait_until(lambda: meter._dropped == 20)
        readings = meter.poll(NOON)
        assert (len(readings), readings[0].value) == (MAX_WAITING, pytest.approx(0.02))
        assert "too fast" in meter.faults.take()[0].message


def test_a_lost_broker_is_reported_and_readings_resume(mosquitto):
    with subscribed(mosquitto) as meter:
        mosquitto.stop()
        seconds = itertools.count(0, 5)
        assert (
            wait_until(lambda: meter.poll(at(next(seconds))) or meter.faults.take())[0].kind == "unreachable"
        )
        mosquitto.start()
        meter._connection.wait_connected(60, through_faults=True)
        send(mosquitto, "7")
        assert readings_of(meter, 1)[0].value == 7
