import signal
import threading
import tracemalloc

import paho.mqtt.client as paho
import pytest

from sunahead.config.mqtt import MqttSettings
from sunahead.errors import SunaheadError
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Link, Message
from support.certificates import Authority
from support.mqtt import Mosquitto, free_port, wait_until


def refusal(**settings):
    with pytest.raises(SunaheadError) as error, Connection(MqttSettings(**settings), "test"):
        pass
    return str(error.value)


@pytest.mark.parametrize(("protocol", "expires"), [("auto", True), ("5", True), ("3.1.1", False)])
def test_messages_expire_under_mqtt_5(mosquitto, protocol, expires):
    listener = mosquitto.listen(protocol=paho.MQTTv5)
    with Connection(MqttSettings(broker=mosquitto.url, protocol=protocol), "test") as connection:
        assert connection.publish("a", "text", expiry_s=180).result(30)
    (message,) = listener.wait("a")
    assert message.payload == b"text"
    assert (170 < getattr(message.properties, "MessageExpiryInterval", 0) <= 180) == expires


def test_nothing_is_queued_through_an_outage_and_subscriptions_return(mosquitto):
    received = []
    with Connection(mosquitto.settings, "test") as connection:
        connection.subscribe("#", received.append)
        mosquitto.process.send_signal(signal.SIGSTOP)
        in_flight = connection.publish("old", "in flight", retain=True)
        mosquitto.stop()
        assert in_flight.result(30) is False
        assert connection.publish("old", "offline", retain=True).result(0) is False
        mosquitto.start()
        connection.wait_connected(60, through_faults=True)
        mosquitto.publish("new", "1")
        wait_until(lambda: received)
    assert [message.topic for message in received] == ["new"]


def test_a_failing_handler_does_not_stop_the_next_message(mosquitto):
    received = []

    def handler(message):
        received.append(message.payload)
        raise RuntimeError

    with Connection(mosquitto.settings, "test") as connection:
        connection.subscribe("a", handler)
        connection.publish("a", "1")
        connection.publish("a", "2")
        wait_until(lambda: received == [b"1", b"2"])
        assert connection.connections == 1


def test_the_will_is_published_for_a_lost_connection_and_not_for_a_closed_one(mosquitto):
    listener, numbers = mosquitto.listen(), iter(range(9))
    threads = threading.active_count()
    with Connection(
        mosquitto.settings, "test", will=lambda: Message("will", b"%d" % next(numbers))
    ) as client:
        client.reconnect()
        wait_until(lambda: client.connections == 2)
    mosquitto.publish("end", "")
    listener.wait("end")
    assert [message.payload for message in listener.on("will")] == [b"0"]
    wait_until(lambda: threading.active_count() <= threads)


def test_an_oversized_message_is_dropped_without_being_held(mosquitto):
    mosquitto.publish("a/big", bytes(40 << 20), retain=True)
    received = []
    with Connection(mosquitto.settings, "test") as connection:
        tracemalloc.start()
        connection.subscribe("a/+", received.append)
        wait_until(lambda: connection.oversized)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        connection.publish("a/small", bytes(1 << 20))
        wait_until(lambda: received)
        assert connection.connections == 1
    assert [(message.topic, len(message.payload)) for message in received] == [("a/small", 1 << 20)]
    assert peak_bytes < 12 << 20


def test_an_absent_broker_is_named():
    port = free_port()
    assert f"Cannot reach the broker at 127.0.0.1:{port}" in refusal(broker=f"mqtt://127.0.0.1:{port}")


def test_passwords_and_access_lists(tmp_path, monkeypatch):
    (tmp_path / "acl").write_text("user device\ntopic write allowed\n")
    with Mosquitto(tmp_path, {"device": "right-one"}, [f"acl_file {tmp_path / 'acl'}"]) as broker:
        login = {"broker": broker.url, "username": "device", "password": {"env": "TEST_PASSWORD"}}
        monkeypatch.setenv("TEST_PASSWORD", "wrong-one")
        assert "Check the user name and password" in refusal(**login)
        monkeypatch.setenv("TEST_PASSWORD", "right-one")
        with Connection(MqttSettings(**login), "test") as connection:
            assert connection.publish("allowed", "1").result(30)
            assert connection.fault is None
            assert not connection.publish("other", "1").result(30)
            assert "does not allow publishing to other" in connection.fault


def test_tls_with_a_client_certificate(tmp_path):
    authority, stranger = Authority(tmp_path / "ours"), Authority(tmp_path / "theirs")
    certificate, key = authority.issue("device")
    with Mosquitto(tmp_path, lines=[*authority.broker_lines(), "require_certificate true"]) as broker:
        url = f"mqtts://127.0.0.1:{broker.port}"
        tls = {"ca_file": authority.file, "cert_file": certificate, "key_file": key}
        with Connection(MqttSettings(broker=url, tls=tls), "test") as connection:
            assert connection.publish("a", "1").result(30)
        assert "is not trusted" in refusal(broker=url, tls=tls | {"ca_file": stranger.file})
        assert "client certificate" in refusal(broker=url, tls={"ca_file": authority.file})
        assert "mqtts://" in refusal(broker=broker.url)
        assert "Cannot load the certificate" in refusal(
            broker=url, tls=tls | {"key_file": stranger.issue("x")[1]}
        )


def test_a_certificate_for_another_address_is_not_trusted(tmp_path):
    authority = Authority(tmp_path / "ours")
    with Mosquitto(tmp_path, lines=authority.broker_lines("127.0.0.2")) as broker:
        assert "mismatch" in refusal(
            broker=f"mqtts://127.0.0.1:{broker.port}", tls={"ca_file": authority.file}
        )


def test_a_broker_that_stops_acknowledging_is_given_up(mosquitto):
    quick = mosquitto.settings.model_copy(update={"keepalive_s": 1})
    with Connection(quick, "test") as connection:
        mosquitto.process.send_signal(signal.SIGSTOP)
        assert connection.publish("a", "1").result(60) is False
        assert not connection.connected
        mosquitto.process.send_signal(signal.SIGCONT)
        wait_until(lambda: connection.publish("a", "2").result(60))


def test_a_dead_network_thread_is_replaced(mosquitto, monkeypatch):
    with Connection(mosquitto.settings, "test") as connection:
        with monkeypatch.context() as patch:
            patch.setattr(Link, "loop_misc", lambda _: 1 / 0)
            wait_until(lambda: connection.fault)
        connection.wait_connected(60, through_faults=True)
        assert connection.publish("a", "1").result(30)


@pytest.mark.parametrize("closed_first", ["_sockpairR", "_sockpairW"])
def test_a_link_that_is_being_closed_declines_what_other_threads_send(mosquitto, closed_first):
    link = Link("test", version_5=False)
    link.connect(*mosquitto.settings.address)
    link.loop_start()
    wait_until(link.is_connected)
    link.loop_stop()
    getattr(link, closed_first).close()  # as far as `finish` has come
    try:
        receipts = [link.send(Message("a", b"", qos)) for qos in (0, 1)] + [link.listen("a")]
        link.leave(with_will=False)
    finally:
        link.finish()
    assert [receipt.result(0) for receipt in receipts] == [False] * 3
