"""What the service publishes, held against the documents that promise it."""

import json
import re
import subprocess
import sys
import threading
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from pathlib import Path

import jsonschema
import paho.mqtt.client as paho
import pytest
import yaml
from pymodbus.client import ModbusTcpClient
from sparkplub_b_packets.core.sparkplug_b_pb2 import Payload

from sunahead.config.loading import parse_site
from sunahead.delivery.messages import Offer, Report, Scores
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.message import MODES, Ramp
from support.forecasting import check_message, run, toy_forecaster
from support.mqtt import Mosquitto, free_port, wait_until
from support.service import DOCS, Rig, minutes_of

API = yaml.safe_load((DOCS / "asyncapi.yaml").read_text())
GUIDE = (DOCS / "scada/scada-guide.md").read_text()


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def closed(schema):
    """Return the schema with undocumented keys forbidden."""
    if not isinstance(schema, dict):
        return schema
    nested = {key: closed(value) for key, value in schema.items()}
    return nested | {"additionalProperties": False} if "properties" in schema else nested


def check_payload(channel, payload):
    message = API["channels"][channel]["messages"]["message"]
    if message.get("$ref", "").endswith("forecast"):
        check_message(json.loads(payload), limit=480)
    elif message.get("$ref", "").endswith("sparkplug"):
        assert Payload.FromString(payload).metrics
    else:
        jsonschema.validate(
            json.loads(payload), closed(message["payload"] | {"components": API["components"]})
        )


def channel_of(topic):
    for name, channel in API["channels"].items():
        if re.fullmatch(
            re.sub(r"\{\w+\}", "[^/]+", (channel["address"] or "").replace("{name}", ".+")), topic
        ):
            return name
    raise AssertionError(f"{topic} is not in asyncapi.yaml")


def with_down_probabilities(monkeypatch, probabilities):
    def forecast(forecaster, *args, real_forecast=Forecaster.forecast):
        return replace(
            real_forecast(forecaster, *args), ramps=(Ramp(5, 50.0, probabilities.pop(0), 0.0, 90.0),)
        )

    monkeypatch.setattr(Forecaster, "forecast", forecast)


def test_every_topic_is_as_documented_and_allowed_by_the_example_access_list(tmp_path, monkeypatch):
    with_down_probabilities(monkeypatch, [0.9] * 4)
    monkeypatch.setenv("TEST_PASSWORD", "device-password")
    users = {"demo": "device-password", "scada": "a", "researcher": "b", "spy": "c"}
    (tmp_path / "acl").write_text((DOCS / "mosquitto.acl").read_text() + "user spy\ntopic read #\n")
    sections = {
        "mqtt": {"username": "demo", "password": {"env": "TEST_PASSWORD"}, "flat_topics": True},
        "meter": {"mqtt": {"topic": "plant/demo/power"}},
        "sparkplug": {"group": "Solar", "primary_host": "scada"},
        "archive": {"min_free_gb": 0},
    }
    with Mosquitto(tmp_path / "broker", users, [f"acl_file {tmp_path / 'acl'}"]) as broker:
        spy, scada, researcher = (
            broker.listen(login=(name, users[name])) for name in ("spy", "scada", "researcher")
        )
        scada.publish("spBv1.0/STATE/scada", '{"online": true, "timestamp": 1}', retain=True)
        with Rig(tmp_path, broker, connect=False, **sections) as rig:
            rig.listener = spy
            rig.wait_connected()
            rig.wait_for_meter()
            scada.publish("plant/demo/power", "300")
            scada.publish("sunahead/demo/forecast", "not from the device")
            offer = Offer(push="a", attempt=0, sha256="0" * 64, size=1, label="a-2", version=2)
            researcher.publish("sunahead/demo/update/offer", offer.to_json())
            rig.run()
            rig.service._backlog.add(spy.on(rig.topic("forecast"))[0].payload)
            rig.tick_until(lambda: researcher.on(rig.topic("update/report")) and scada.on("+/+/NBIRTH/+"))
            scada.publish(rig.topic("history/request"), '{"from": "2026-06-21T12:00:00Z"}')
            rig.tick_until(lambda: scada.on(rig.topic("history/reply")) and rig.service.publisher._node.born)
            rig.run(3)
            assert (rig.status()["problems"], rig.status()["meter"]["accepted"]) == ([], 1)
        wait_until(lambda: spy.on("+/+/NDEATH/+") and scada.on("+/+/NDEATH/+"))
        late = broker.listen(login=("spy", "c"))
        late.wait(rig.topic("status"))
        scada.publish("plant/end", "")
        late.wait("plant/end")

    sent = {
        op["channel"]["$ref"].split("/")[-1]: op
        for op in API["operations"].values()
        if op["action"] == "send"
    }
    heard = [(channel_of(m.topic), m) for m in spy.messages if not m.topic.startswith("plant/")]
    retained = {channel_of(m.topic) for m in late.messages if m.retain}
    for channel, message in {message.topic: (channel, message) for channel, message in heard}.values():
        check_payload(channel, message.payload)
        if channel in sent:
            assert sent[channel]["bindings"]["mqtt"] == {"qos": message.qos, "retain": channel in retained}
    for status in spy.on(rig.topic("status")):
        check_payload("status", status.payload)
    assert {channel for channel, _ in heard} >= set(sent)
    assert {channel_of(m.topic) for m in scada.messages if not m.topic.startswith("plant/")} >= set(sent) - {
        "updateReport"
    }

    forecast = rig.forecasts()[-1]
    median = forecast["horizons"][2]["quantiles"][3]
    assert float(spy.on(rig.topic("flat/power/15min/p50"))[-1].payload) == pytest.approx(median)
    metrics = {
        m.name: m
        for message in spy.on("spBv1.0/Solar/+/demo")
        for m in Payload.FromString(message.payload).metrics
    }
    assert (metrics["power/15min/p50"].double_value, metrics["ramp/5min/down_alert"].boolean_value) == (
        median,
        True,
    )


@pytest.mark.parametrize(("name", "model"), [("offer", Offer), ("report", Report), ("trial", Scores)])
def test_the_update_messages_have_the_documented_keys(name, model):
    assert set(API["components"]["schemas"][name]["properties"]) == set(
        model.model_json_schema()["properties"]
    )


def test_alerts_repeat_while_they_stand_and_what_could_go_stale_expires(tmp_path, mosquitto, monkeypatch):
    with_down_probabilities(monkeypatch, [0.1, 0.5, 0.7, 0.5, 0.3, 0.5])
    with Rig(tmp_path, mosquitto) as rig:
        rig.listen(protocol=paho.MQTTv5)
        rig.run(6)
    wait_until(lambda: rig.status()["state"] == "stopped")

    def expiring(leaf):
        return [
            170 < getattr(m.properties, "MessageExpiryInterval", 0) <= 180
            for m in rig.listener.on(rig.topic(leaf))
        ]

    alerts = rig.listener.json(rig.topic("alert"))
    assert (minutes_of(alerts), [len(message["alerts"]) for message in alerts]) == (
        [0, 2, 3, 4],
        [0, 1, 1, 0],
    )
    assert expiring("alert") == [False, True, True, False]
    assert expiring("forecast") == [True] * 6
    assert expiring("status") == [True] * 6 + [False]


def test_the_guides_subscriber_tells_usable_forecasts_from_the_rest(mosquitto):
    now = datetime.now(timezone.utc)
    fresh = replace(run(toy_forecaster(), [0])[0], issued_at=now, valid_until=now + timedelta(minutes=3))
    forecasts = [
        fresh,
        replace(fresh, flags=("clock_unsynchronised",)),
        replace(fresh, mode="climatology"),
        replace(fresh, valid_until=now),
        replace(fresh, issued_at=now + timedelta(hours=1), valid_until=now + timedelta(minutes=63)),
    ]
    mosquitto.publish("sunahead/demo/forecast", fresh.to_json(), retain=True)
    arguments = [sys.executable, "-c", blocks(GUIDE, "python")[0], "127.0.0.1", str(mosquitto.port)]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as subscriber:
        try:
            lines = [subscriber.stdout.readline()]
            for forecast in forecasts[1:]:
                mosquitto.publish("sunahead/demo/forecast", forecast.to_json())
                lines.append(subscriber.stdout.readline())
        finally:
            subscriber.kill()
    start = f"demo {fresh.set_point.power} {fresh.horizons[14].quantiles[0]} kW"
    assert lines == [f"{start} ok\n", *[f"{start} DO NOT USE\n"] * 4]


def test_the_guides_controller_follows_the_set_point_at_the_ramp_limit_and_falls_back(tmp_path, mosquitto):
    guide, port = {}, free_port()
    exec(blocks(GUIDE, "python")[1], guide)
    step = guide["next_limit_kw"]
    with ModbusTcpClient("127.0.0.1", port=port, retries=0) as client:
        with Rig(tmp_path, mosquitto, modbus_server={"port": port}) as rig:
            assert step(client, 60, 48, 50) == 50  # before the first forecast
            set_point = rig.run()["set_point"]["power"]
            rig.clock.wait(-1, threading.Event())
            limits = [step(client, set_point + above, 48, 50) for above in (10, 100, -100)]
            assert limits == pytest.approx([set_point, set_point + 52, set_point - 52])
        assert (step(client, 60, 48, 50), step(client, 60, 48, 0)) == (50, 48)


def test_the_access_list_allows_the_topics_in_every_example_of_the_docs(tmp_path):
    text = "".join(page.read_text() for page in DOCS.rglob("*.md"))
    topics = set(re.findall(r"(?:\b(?:\w+_)?topic: |mqtt:)([\w/-]+/[\w/-]+)", text.replace("mqtt://", "")))
    (example,) = blocks((DOCS / "scada/sparkplug.md").read_text(), "yaml")
    names, users = yaml.safe_load(example)["sparkplug"], {"roof": "a", "scada": "b"}
    node = [
        f"spBv1.0/{names['group']}/{kind}/{names['node']}" for kind in ("NBIRTH", "NDATA", "NDEATH", "NCMD")
    ]
    with Mosquitto(tmp_path, users, [f"acl_file {DOCS / 'mosquitto.acl'}"]) as broker:
        roof, scada = (broker.listen(login=login) for login in users.items())
        for sender, reader, sent in [
            (scada, roof, [*topics, node[3], f"spBv1.0/STATE/{names['primary_host']}"]),
            (roof, scada, node[:3]),
        ]:
            for topic in sent:
                sender.publish(topic, "1")
            reader.wait(sent[-1])
            assert [topic for topic in sent if not reader.on(topic)] == []
    assert len(topics) > 1


def test_the_guide_covers_every_mode_and_flag_and_its_examples_are_valid():
    assert [name for name in MODES if f"`{name}`" not in GUIDE] == []
    assert [
        flag for flag in Flag if f"`{flag}`" not in GUIDE + (DOCS / "scada/forecasts.md").read_text()
    ] == []
    check_payload("historyRequest", *blocks((DOCS / "scada/mqtt.md").read_text(), "json"))
    for channel, example in zip(("forecast", "alert"), blocks(GUIDE, "json"), strict=True):
        check_payload(channel, example)


@pytest.mark.parametrize("page", ["scada/scada-guide", "scada/mqtt", "scada/sparkplug", "installers/archive"])
def test_the_settings_shown_in_the_docs_load(page):
    examples = blocks((DOCS / f"{page}.md").read_text(), "yaml")
    assert examples
    for example in examples:
        parse_site("version: 1\nsite: {name: a, latitude: 0, longitude: 0}\n" + example, Path("site.yaml"))
