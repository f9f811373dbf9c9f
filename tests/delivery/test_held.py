"""A push to a site that is away, over a real mosquitto."""

import json
from contextlib import closing

import pytest

from sunahead.config.loading import load_site
from sunahead.config.mqtt import MqttSettings
from sunahead.delivery import held, messages
from sunahead.delivery.keeper import ModelKeeper
from sunahead.errors import SunaheadError
from sunahead_export import holding, pushing
from support.bundles import OTHER_KEY, padded, saved, tiny_bundle
from support.commands import run_command, sunahead
from support.keeper import Device, write_site
from support.mqtt import Mosquitto, wait_until
from support.service import DOCS

pytestmark = pytest.mark.usefixtures("in_process")
LARGE = padded(tiny_bundle(2), 250_000)
HELD, REPORT = "sunahead/demo/update/held/#", "sunahead/demo/update/report"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(held, "LOOK_AGAIN_S", 0.05)
    monkeypatch.setattr(held, "BUSY_WAIT_S", 0.05)


def push_in_vain(broker, path, *options):
    result = run_command("push", path, "--site", "demo", "--broker", broker.url, "--timeout", 1, *options)
    assert result.exit_code == 1
    return result.stdout


def leave(broker, path):
    pushing.Push(path, broker.settings).hold("demo", 1)


def retained(broker):
    listener = broker.listen(HELD)
    listener.publish("sunahead/demo/update/held/end", "")
    listener.wait("+/+/+/+/end")
    return {message.topic: message.payload for message in listener.messages if message.retain}


def comes_to(device, stage):
    wait_until(lambda: device.keeper.attend() or (device.latest or {}).get("stage") == stage)


def test_it_arrives_after_the_workstation_has_gone_and_the_broker_has_restarted(tmp_path):
    lines = ["persistence true", f"persistence_location {tmp_path}/", "max_packet_size 60000"]
    with Mosquitto(tmp_path / "broker", lines=lines) as broker:
        assert "the broker holds tiny-2 for 30 days" in push_in_vain(broker, saved(tmp_path, LARGE))
        assert "demo: tiny-2 waits for it" in sunahead("fleet", "--broker", broker.url, "--wait", 1)
        broker.process.terminate()
        broker.process.wait()
        broker.start()
        with Device(tmp_path, broker) as device:
            comes_to(device, "installed")
            assert device.forecast().model == "tiny-2"
            wait_until(lambda: not retained(broker))


def test_a_transfer_that_was_cut_off_resumes_and_a_missing_chunk_is_waited_for(
    tmp_path, mosquitto, monkeypatch
):
    monkeypatch.setattr(held, "CHUNK_WAIT_S", 0.3)
    leave(mosquitto, path := saved(tmp_path, LARGE))
    chunks = {topic.rpartition("/")[2]: (topic, data) for topic, data in retained(mosquitto).items()}
    offer, reports = messages.HeldOffer.parse(chunks["offer"][1]), mosquitto.listen(REPORT)
    for number in "02":
        mosquitto.publish(chunks[number][0], b"", retain=True)
    (tmp_path / "state/models").mkdir(parents=True)
    (tmp_path / f"state/models/{offer.sha256}.part").write_bytes(path.read_bytes()[:123_456])
    with Device(tmp_path, mosquitto) as device:
        wait_until(lambda: [report["received"] for report in reports.json(REPORT)].count(200_000) > 1)
        mosquitto.publish(*chunks["2"], retain=True)
        comes_to(device, "installed")


def test_a_held_bundle_passes_the_same_checks_as_any_other(tmp_path, mosquitto):
    leave(mosquitto, saved(tmp_path, tiny_bundle(2), OTHER_KEY))
    reports = mosquitto.listen(REPORT)
    with Device(tmp_path, mosquitto) as device:
        assert "not trusted" in wait_until(lambda: reports.json(REPORT))[0]["reason"]
        wait_until(lambda: not retained(mosquitto))
        leave(mosquitto, saved(tmp_path, tiny_bundle(3, trial=True)))
        comes_to(device, "trial")
        assert device.forecast().model == "base-1"


def test_a_later_push_replaces_it_and_cancel_deletes_it(tmp_path, mosquitto):
    leave(mosquitto, saved(tmp_path, LARGE))
    leave(mosquitto, saved(tmp_path, tiny_bundle(3)))
    assert len(retained(mosquitto)) == 2  # the offer and its one chunk
    said = sunahead("push", "--cancel", "--site", "demo", "--broker", mosquitto.url)
    assert (said, retained(mosquitto)) == ("demo: tiny-3 no longer waits for it.\n", {})


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_broker_that_does_not_keep_it_is_not_said_to(tmp_path, monkeypatch, protocol):
    monkeypatch.setattr(holding, "RETAINED_S", 0.1)
    (tmp_path / "acl").write_text("topic readwrite sunahead/+/update/+\n")
    with Mosquitto(tmp_path, lines=[f"acl_file {tmp_path / 'acl'}"]) as broker:
        push = pushing.Push(saved(tmp_path, LARGE), broker.settings.model_copy(update={"protocol": protocol}))
        with pytest.raises(SunaheadError, match="access list"):
            push.hold("demo", 1)


def test_the_example_access_list_allows_it(tmp_path, monkeypatch):
    monkeypatch.setenv("SUNAHEAD_MQTT_PASSWORD", "secret")
    users = {"demo": "secret", "researcher": "secret"}
    with Mosquitto(tmp_path / "broker", users, [f"acl_file {DOCS / 'mosquitto.acl'}"]) as broker:
        researcher, device = (
            MqttSettings.from_url(f"mqtt://{name}@127.0.0.1:{broker.port}") for name in ("researcher", "demo")
        )
        pushing.Push(saved(tmp_path, tiny_bundle(2)), researcher).hold("demo", 1)
        seen = broker.listen(HELD, login=("researcher", "secret"))
        with closing(ModelKeeper(load_site(write_site(tmp_path)), device)) as keeper:
            wait_until(lambda: keeper.attend() or keeper.status()["model"] == "tiny-2")
            wait_until(lambda: [message.payload for message in seen.messages[2:]] == [b"", b""])


def test_an_offer_that_would_name_endless_or_foreign_topics_is_ignored():
    offer = {
        "push": "ab",
        "attempt": 0,
        "sha256": "0" * 64,
        "size": 9,
        "label": "a-2",
        "version": 2,
        "chunk_bytes": 4,
    }
    assert messages.HeldOffer.parse(json.dumps(offer)).chunk_leaves == [
        f"update/held/ab/{n}" for n in range(3)
    ]
    for change in ({"size": 2**52}, {"push": "#"}, {"push": "../x"}, {"chunk_bytes": 0}):
        assert messages.HeldOffer.parse(json.dumps(offer | change)) is None
