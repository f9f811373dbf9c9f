"""The broker is away or refuses the device. Forecasts go on, and none is lost."""

import signal
import threading

import pytest

from sunahead.mqtt.link import Link
from support.certificates import Authority
from support.mqtt import Mosquitto, wait_until
from support.service import HEALTHY, Rig, minutes_of, state_of


@pytest.fixture
def gate(monkeypatch):
    """While it is cleared the device does not try to connect, so that a subscriber can get there first."""
    gate, connect = threading.Event(), Link.connect
    gate.set()
    monkeypatch.setattr(Link, "connect", lambda *args: gate.wait(60) and connect(*args))
    yield gate
    gate.set()


def fault_of(rig):
    return wait_until(lambda: rig.service.publisher.fault)


def recover(rig, gate, missed, mend=lambda: None, **listening):
    """End the fault, and check that the latest forecast comes live and the missed ones as history."""
    gate.clear()
    rig.broker.stop()
    mend()
    rig.broker.start()
    rig.listen(**listening)
    gate.set()
    rig.wait_connected()
    rig.tick_until(lambda: rig.service.publisher.summary()["history_waiting"] == 0)
    rig.listener.wait(rig.topic("history"), len(missed))
    assert minutes_of(rig.forecasts()) == missed[-1:]
    assert minutes_of(rig.listener.json(rig.topic("history"))) == missed
    assert rig.status()["state"] == "online"
    assert state_of(rig.run()) == HEALTHY
    assert (rig.status()["problems"], rig.status()["missed_cycles"]) == ([], 0)


def test_broker_down_at_start(tmp_path, mosquitto, gate):
    mosquitto.stop()
    with Rig(tmp_path, mosquitto, connect=False) as rig:
        assert "Cannot reach the broker" in fault_of(rig)
        rig.run(23)  # more than one batch of history
        recover(rig, gate, missed=list(range(23)))


def test_broker_killed_with_a_forecast_in_flight_and_restarted(tmp_path, mosquitto, gate):
    with Rig(tmp_path, mosquitto) as rig:
        rig.run(2)
        rig.listener.close()
        rig.listener = None
        mosquitto.process.send_signal(signal.SIGSTOP)  # it takes the bytes and never acknowledges
        rig.run()
        mosquitto.stop()
        fault_of(rig)
        rig.run(2)
        recover(rig, gate, missed=[2, 3, 4])


def test_missed_forecasts_survive_a_restart_of_the_service(tmp_path, mosquitto, gate):
    mosquitto.stop()
    with Rig(tmp_path, mosquitto, connect=False) as rig:
        rig.run(2)
        rig.service.close()
        rig.start(connect=False)
        rig.run()
        recover(rig, gate, missed=[0, 1, 2])


def test_wrong_password(tmp_path, gate, monkeypatch):
    monkeypatch.setenv("TEST_PASSWORD", "the-new-one")
    login = {"username": "device", "password": {"env": "TEST_PASSWORD"}}
    with (
        Mosquitto(tmp_path / "broker", {"device": "the-old-one"}) as broker,
        Rig(tmp_path, broker, connect=False, mqtt=login) as rig,
    ):
        assert "Check the user name and password" in fault_of(rig)
        rig.run(2)
        recover(
            rig,
            gate,
            [0, 1],
            lambda: broker.configure({"device": "the-new-one"}),
            login=("device", "the-new-one"),
        )


def test_untrusted_certificate(tmp_path, gate):
    ours, theirs = Authority(tmp_path / "ours"), Authority(tmp_path / "theirs")
    with Mosquitto(tmp_path / "broker", lines=theirs.broker_lines()) as broker:
        mqtt = {"broker": f"mqtts://127.0.0.1:{broker.port}", "tls": {"ca_file": ours.file}}
        with Rig(tmp_path, broker, connect=False, mqtt=mqtt) as rig:
            assert "is not trusted" in fault_of(rig)
            rig.run(2)
            recover(
                rig,
                gate,
                [0, 1],
                lambda: broker.configure(lines=ours.broker_lines()),
                tls={"ca_certs": ours.file},
            )


def test_a_forbidden_topic_is_reported_and_loses_nothing(tmp_path, gate):
    (tmp_path / "acl").write_text(
        "topic readwrite #\ntopic deny sunahead/demo/forecast\ntopic deny sunahead/demo/history\n"
    )
    with (
        Mosquitto(tmp_path / "broker", lines=[f"acl_file {tmp_path / 'acl'}"]) as broker,
        Rig(tmp_path, broker, connect=False) as rig,
    ):
        rig.wait_connected()
        rig.run(2)
        assert "does not allow publishing to sunahead/demo/forecast" in fault_of(rig)
        rig.tick_until(lambda: rig.service.publisher.summary()["history_waiting"] == 2)
        broker.stop()
        wait_until(lambda: not rig.service.publisher.connection.connected)
        rig.run()
        recover(rig, gate, [0, 1, 2], broker.configure)
