import socket
from contextlib import closing

import paho.mqtt.client as paho
import pytest

from sunahead.config.mqtt import MqttSettings
from sunahead.errors import SunaheadError
from sunahead.mqtt.broker import EmbeddedBroker
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message
from support.mqtt import Listener, free_port, wait_until


@pytest.fixture
def settings():
    settings = MqttSettings(embedded={"port": free_port()})
    with closing(EmbeddedBroker(settings)):
        yield settings


def test_a_subscriber_gets_retained_messages_of_its_own_topics_only(settings):
    with Connection(settings, "test") as device, Listener(settings.embedded.port, "#") as everything:
        for topic in "ab":
            device.publish(topic, "kept", retain=True)
        everything.wait("b")
        with Listener(settings.embedded.port, "a") as late:
            device.publish("a", "new")
            wait_until(lambda: late.messages and late.messages[-1].payload == b"new")
            assert [(m.topic, m.payload) for m in late.messages] == [("a", b"kept"), ("a", b"new")]


def test_a_client_that_tries_mqtt_5_falls_back_and_its_will_works(settings):
    remote = MqttSettings(broker=f"mqtt://127.0.0.1:{settings.embedded.port}")
    with (
        Listener(settings.embedded.port) as listener,
        Connection(remote, "test", will=lambda: Message("will", b"gone")) as connection,
    ):
        connection.reconnect()
        assert listener.wait("will")[0].payload == b"gone"
    with pytest.raises(SunaheadError, match=r"mqtt\.protocol"):
        Connection(remote.model_copy(update={"protocol": "5"}), "test").__enter__()


def test_a_returning_subscriber_gets_no_queue(settings):
    sessions = []
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, "scada", clean_session=False)
    client.on_connect = lambda _client, _data, flags, *_: sessions.append(flags.session_present)
    for count in (1, 2):
        client.connect("127.0.0.1", settings.embedded.port)
        wait_until(lambda count=count: client.loop(0.01) or len(sessions) == count)
        client.disconnect()
    assert sessions == [False, False]


def test_with_credentials_a_wrong_password_neither_enters_nor_evicts(monkeypatch):
    monkeypatch.setenv("RIGHT", "right-one")
    monkeypatch.setenv("WRONG", "wrong-one")
    given = {
        "embedded": {"port": free_port(), "listen": "127.0.0.1"},
        "client_id": "same",
        "username": "scada",
    }
    settings = MqttSettings(**given, password={"env": "RIGHT"})
    with closing(EmbeddedBroker(settings)), Connection(settings, "test") as device:
        for other in (
            MqttSettings(**given, password={"env": "WRONG"}),
            MqttSettings(embedded=given["embedded"]),
        ):
            with pytest.raises(SunaheadError, match="Not authorized"):
                Connection(other, "test").__enter__()
        assert device.publish("a", "1").result(30)
        assert device.connections == 1


def test_an_oversized_or_garbled_packet_ends_only_its_own_connection(settings):
    with Connection(settings, "test") as device:
        for content in (b"\x10\x05hello", b"\x10\xff\xff\xff\x7f"):
            with socket.create_connection(settings.address, timeout=30) as client:
                client.sendall(content)
                assert client.recv(9) == b""
        with Connection(settings, "big") as sender:
            assert not sender.publish("a", bytes(2 << 20)).result(30)
        assert device.publish("a", bytes(1 << 20)).result(30)
        assert device.connections == 1


def test_a_taken_port_is_explained_or_avoided(settings):
    with pytest.raises(SunaheadError, match=f"set mqtt.broker to mqtt://127.0.0.1:{settings.embedded.port}"):
        EmbeddedBroker(settings)
    with closing(EmbeddedBroker(settings, any_port=True)) as second:
        assert second.port != settings.embedded.port


def test_a_stalled_subscriber_and_a_crowd_are_turned_away(settings, monkeypatch):
    monkeypatch.setattr("sunahead.mqtt.broker.MAX_CLIENTS", 2)
    with Connection(settings, "test") as device, Listener(settings.embedded.port) as stalled:
        with pytest.raises(SunaheadError):
            Connection(settings, "third").__enter__()
        stalled.client.loop_stop()
        for _ in range(30):
            assert device.publish("a", bytes(1 << 20)).result(30)
        with closing(Connection(settings, "third").start()) as third:  # in the place of the stalled one
            third.wait_connected(60, through_faults=True)
