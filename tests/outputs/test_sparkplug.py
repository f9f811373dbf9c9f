"""Payloads are decoded with Eclipse Tahu's schema, as compiled in the package sparkplug-b-packets."""

import json
import signal
from contextlib import closing
from datetime import datetime, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sparkplub_b_packets.core.sparkplug_b_pb2 import Payload

from sunahead.config.mqtt import MqttSettings
from sunahead.config.sparkplug import SparkplugSettings
from sunahead.outputs.scalars import Scalar
from sunahead.outputs.sparkplug import EdgeNode
from sunahead.outputs.sparkplug_payload import asks_for_rebirth
from support.mqtt import Mosquitto, wait_until

NOW_S = 1_782_043_200
METRICS = {
    "power/5min/p50": Scalar(12.5, "kW"),
    "flag/curtailed": Scalar(False),
    "mode": Scalar("camera+meter"),
    "sequence": Scalar(7),
    "issued_at": Scalar(datetime.fromtimestamp(NOW_S, timezone.utc)),
}
BIRTH, DATA, DEATH, COMMAND = (f"spBv1.0/Plant/{kind}/roof" for kind in ("NBIRTH", "NDATA", "NDEATH", "NCMD"))


def open_node(broker, protocol="auto", folder=None, **settings):
    mqtt = MqttSettings(broker=broker.url, protocol=protocol)
    node = EdgeNode(SparkplugSettings(group="Plant", **settings), mqtt, "roof", lambda: NOW_S, folder)
    node.connection.wait_connected()
    return closing(node)


def decode(message):
    payload = Payload.FromString(message.payload)
    assert payload.timestamp == NOW_S * 1000
    assert all(metric.timestamp == NOW_S * 1000 for metric in payload.metrics)
    values = {m.name: (m.datatype, getattr(m, m.WhichOneof("value"))) for m in payload.metrics}
    return payload.seq if payload.HasField("seq") else None, values


def rebirth(wanted=True):
    payload = Payload(timestamp=1)
    payload.metrics.add(name="Node Control/Rebirth", datatype=11, boolean_value=wanted)
    return payload.SerializeToString()


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_birth_then_changes_then_one_death(mosquitto, protocol):
    host = mosquitto.listen()
    with open_node(mosquitto, protocol) as node:
        node.publish(METRICS)
        node.publish(METRICS | {"power/5min/p50": Scalar(0.0, "kW")})
    host.wait(DEATH)
    assert [(m.topic, m.qos) for m in host.messages] == [(BIRTH, 0), (DATA, 0), (DEATH, 1)]
    birth, data, death = map(decode, host.messages)
    assert birth == (
        0,
        {
            "bdSeq": (4, 0),
            "Node Control/Rebirth": (11, False),
            "power/5min/p50": (10, 12.5),
            "flag/curtailed": (11, False),
            "mode": (12, "camera+meter"),
            "sequence": (4, 7),
            "issued_at": (13, NOW_S * 1000),
        },
    )
    unit = Payload.FromString(host.messages[0].payload).metrics[2].properties
    assert (unit.keys[0], unit.values[0].type, unit.values[0].string_value) == ("engUnit", 12, "kW")
    assert data == (1, {"power/5min/p50": (0, 0.0)})
    assert not Payload.FromString(host.messages[1].payload).metrics[0].HasField("datatype")
    assert death == (None, {"bdSeq": (4, 0)})
    late = mosquitto.listen()
    late.publish("end", "")
    assert [message.topic for message in late.wait("end") and late.messages] == ["end"]  # nothing is retained


def test_seq_wraps_and_a_rebirth_restarts_it_with_the_same_bdseq(mosquitto):
    host = mosquitto.listen("spBv1.0/#")
    with open_node(mosquitto) as node:
        for count in range(258):
            node.publish({"sequence": Scalar(count)})
        assert [decode(message)[0] for message in host.wait(DATA, 257)] == [*range(1, 256), 0, 1]
        for command in (b"\xff rubbish", rebirth(False), rebirth()):
            host.publish(COMMAND, command)
        seq, values = decode(host.wait(BIRTH, 2)[1])
        assert (seq, values["bdSeq"], values["sequence"]) == (0, (4, 0), (4, 257))
        node.publish({"sequence": Scalar(258)})
        assert decode(host.wait(DATA, 258)[-1])[0] == 1
        assert len(host.on(BIRTH)) == 2


def test_a_flood_of_rebirth_requests_is_answered_a_few_times_and_then_by_the_next_forecast(
    mosquitto, monkeypatch
):
    monkeypatch.setattr("sunahead.outputs.sparkplug.BIRTH_WINDOW_S", 3600)
    host = mosquitto.listen("spBv1.0/#")
    with open_node(mosquitto) as node:
        node.publish(METRICS)
        for _ in range(30):
            host.publish(COMMAND, rebirth())
        assert node.connection.publish("sync", "").result(30)
        node.publish(METRICS)
    host.wait(DEATH)
    assert (len(host.on(BIRTH)), len(host.on(DATA))) == (6, 0)


def test_bdseq_counts_connections_and_not_failed_attempts(mosquitto):
    with open_node(mosquitto) as node:
        node.publish(METRICS)
        mosquitto.stop()
        wait_until(lambda: "Cannot reach" in (node.connection.fault or ""))
        node.publish(METRICS | {"sequence": Scalar(8)})
        assert not node.born
        host = mosquitto.start().listen("spBv1.0/#")
        wait_until(lambda: node.born)
        host.publish(COMMAND, rebirth())
        _, values = decode(host.wait(BIRTH)[-1])
    assert (values["bdSeq"], values["sequence"]) == ((4, 1), (4, 8))
    assert decode(host.wait(DEATH)[0]) == (None, {"bdSeq": (4, 1)})


def test_bdseq_goes_on_after_a_restart_and_wraps(mosquitto, tmp_path):
    host = mosquitto.listen("spBv1.0/#")
    for stored in (None, None, b"255", b"rubbish"):
        if stored:
            (tmp_path / "sparkplug-bdseq").write_bytes(stored)
        with open_node(mosquitto, folder=tmp_path) as node:
            node.publish(METRICS)
            wait_until(lambda node=node: node.born)
    assert [decode(message)[1]["bdSeq"][1] for message in host.wait(BIRTH, 4)] == [0, 1, 0, 0]


def test_a_new_metric_comes_with_a_new_birth(mosquitto):
    host = mosquitto.listen("spBv1.0/#")
    with open_node(mosquitto) as node:
        node.publish(METRICS)
        node.publish(METRICS | {"more": Scalar(1)})
    host.wait(DEATH)
    assert [message.topic for message in host.messages] == [BIRTH, BIRTH, DEATH]


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_birth_that_the_access_list_discards_is_a_fault_until_it_is_allowed(
    tmp_path, monkeypatch, protocol
):
    monkeypatch.setattr("sunahead.outputs.sparkplug.ECHO_S", 0)
    (tmp_path / "acl").write_text("topic readwrite spBv1.0/Sunahead/#\n")
    with (
        Mosquitto(tmp_path, lines=[f"acl_file {tmp_path / 'acl'}"]) as broker,
        open_node(broker, protocol) as node,
    ):
        node.publish(METRICS)
        assert BIRTH in wait_until(lambda: node.attend() or node.fault)
        assert not node.born
        (tmp_path / "acl").write_text("topic readwrite #\n")
        broker.process.send_signal(signal.SIGHUP)
        wait_until(lambda: node.publish(METRICS) or (node.born and not node.fault))


def test_a_node_that_may_not_read_its_birth_is_born_all_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr("sunahead.outputs.sparkplug.ECHO_S", 0)
    (tmp_path / "acl").write_text("topic write spBv1.0/Plant/#\n")
    with Mosquitto(tmp_path, lines=[f"acl_file {tmp_path / 'acl'}"]) as broker, open_node(broker) as node:
        node.publish(METRICS)
        wait_until(lambda: node.attend() or node.born)
        assert node.fault is None


def test_a_birth_over_the_brokers_limit_is_a_fault_and_no_reason_to_be_thrown_out(tmp_path):
    with Mosquitto(tmp_path, lines=["max_packet_size 2000"]) as broker, open_node(broker) as node:
        node.publish({f"power/{minutes}min/mean": Scalar(1.0, "kW") for minutes in range(60)})
        assert ("at most 2000 bytes" in node.fault, node.born) == (True, False)
        assert node.connection.publish("sync", "").result(30)


def test_the_node_follows_its_primary_host(mosquitto):
    host = mosquitto.listen("spBv1.0/Plant/#")

    def announce(payload):
        host.publish("spBv1.0/STATE/scada", json.dumps(payload), retain=True)
        node.connection.publish("sync", "").result(30)  # answered after the node has got the state

    with open_node(mosquitto, primary_host="scada") as node:
        node.publish(METRICS)
        for state in ({"online": False, "timestamp": 1}, "ONLINE", {"online": "yes", "timestamp": 2}):
            announce(state)
        assert not node.born
        announce({"online": True, "timestamp": 5})
        announce({"online": False, "timestamp": 4})
        wait_until(lambda: node.born)
        announce({"online": False, "timestamp": 5})
        wait_until(lambda: node.connection.connections == 2)
        node.publish(METRICS)
        announce({"online": True, "timestamp": 6})
        host.wait(BIRTH, 2)
        story = [(message.topic, decode(message)[1]["bdSeq"][1]) for message in host.messages]
    assert story == [(BIRTH, 0), (DEATH, 0), (BIRTH, 1)]


@given(st.binary(max_size=200))
def test_no_random_command_raises_or_asks_for_a_rebirth(command):
    assert not asks_for_rebirth(command)
