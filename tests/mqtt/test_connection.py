import signal
import threading
import tracemalloc
from contextlib import closing

import paho.mqtt.client as paho
import pytest

from sunahead.config.mqtt import MqttSettings
from sunahead.errors import SunaheadError
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Link, Message, settled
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


@pytest.mark.parametrize(("protocol", "given"), [("5", None), ("3.1.1", 2000)])
def test_no_packet_over_the_brokers_limit_is_sent(tmp_path, protocol, given):
    with Mosquitto(tmp_path, lines=["max_packet_size 2000"]) as broker:
        settings = MqttSettings(broker=broker.url, protocol=protocol, max_packet_bytes=given)
        with Connection(settings, "test") as connection:
            room = connection.room_bytes("a/é")
            assert not connection.publish("a/é", bytes(room + 1)).result(0)
            assert "at most 2000 bytes, and publishing to a/é needs 2001" in connection.fault
            assert connection.publish("a/é", bytes(room), expiry_s=9).result(30)
            assert (connection.fault, connection.connections) == (None, 1)


@pytest.mark.parametrize(("protocol", "limit"), [("3.1.1", "max_packet_size"), ("5", "message_size_limit")])
def test_an_unannounced_limit_that_ends_the_connection_is_suggested(tmp_path, monkeypatch, protocol, limit):
    monkeypatch.setattr("sunahead.mqtt.connection.FIRST_RETRY_S", 60)
    with (
        Mosquitto(tmp_path, lines=[f"{limit} 2000"]) as broker,
        Connection(MqttSettings(broker=broker.url, protocol=protocol), "test") as connection,
    ):
        assert not connection.publish("a", bytes(3000)).result(30)
        assert "mqtt.max_packet_bytes" in wait_until(lambda: connection.fault)


def test_the_brokers_keep_alive_is_adopted_where_paho_does_not(tmp_path, monkeypatch):
    def as_paho_2_1(link, connack, adopt=Link.adopt_limits):
        link._keepalive = 600
        adopt(link, connack)

    monkeypatch.setattr(Link, "adopt_limits", as_paho_2_1)
    with (
        Mosquitto(tmp_path, lines=["max_keepalive 10"]) as broker,
        Connection(MqttSettings(broker=broker.url, keepalive_s=600), "test") as connection,
    ):
        assert connection._link.keepalive == 10


def test_an_optional_subscription_that_ends_the_connection_is_left_out_of_the_next(mosquitto, monkeypatch):
    def hang_up(link, topic_filter, optional=False):
        link.ended.set()
        return settled(False)

    monkeypatch.setattr(Link, "listen", hang_up)
    connection = Connection(mosquitto.settings, "test")
    connection.subscribe("new", print, optional=True)
    with closing(connection.start()):
        wait_until(lambda: connection.connections == 2)
        assert connection.publish("a", "1").result(30)
