"""`sunahead push` and the device's receiver, over a real mosquitto."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import pytest

from sunahead.delivery import messages, receiver
from sunahead.errors import SunaheadError
from sunahead_export import pushing
from support.bundles import OTHER_KEY, padded, saved, tiny_bundle
from support.commands import run_command
from support.keeper import Device
from support.mqtt import Mosquitto, wait_until

pytestmark = pytest.mark.usefixtures("in_process")
LARGE = padded(tiny_bundle(2), 450_000)  # five chunks
OFFER, CHUNK, REPORT = (f"sunahead/demo/update/{leaf}" for leaf in ("offer", "chunk", "report"))


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(pushing, "REPEAT_OFFER_S", 0.2)


@pytest.fixture
def device(tmp_path, mosquitto):
    with Device(tmp_path, mosquitto, max_bundle_mb=1, trial_forecasts=3) as device:
        yield device


def push(broker, devices, *arguments, meanwhile=lambda: None):
    """Run the command while the devices go about their work."""
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(run_command, "push", *arguments, "--broker", broker.url)
        wait_until(lambda: [meanwhile(), *(device.keeper.attend() for device in devices)] and result.done())
    return result.result().exit_code, result.result().stdout


def offsets(listener):
    return [
        messages.unpack_chunk(message.payload)[1] // messages.CHUNK_BYTES for message in listener.on(CHUNK)
    ]


class Sender:
    """Speaks the protocol by hand."""

    def __init__(self, broker, path):
        self.offer, self.content = pushing.Push(path, broker.settings).offer, path.read_bytes()
        self.listener, self.attempt = broker.listen(), 0

    def ask(self, **changes):
        self.attempt += 1
        offer = self.offer.model_copy(update={"attempt": self.attempt, **changes})

        def answer():
            self.listener.publish(OFFER, offer.to_json())  # again, since the device may not have connected
            mine = (offer.push, offer.attempt)
            return next((r for r in self.listener.json(REPORT) if (r["push"], r["attempt"]) == mine), None)

        return wait_until(answer)

    def send(self, number, data=None):
        offset = number * messages.CHUNK_BYTES
        data = data or self.content[offset : offset + messages.CHUNK_BYTES]
        self.listener.publish(CHUNK, messages.pack_chunk(self.offer.sha256, offset, data))


def test_each_site_of_a_fleet_has_its_own_outcome(tmp_path, mosquitto):
    path, listener = saved(tmp_path, LARGE), mosquitto.listen()
    sites = {"demo": {}, "east": {}, "keyless": {"trusted_keys": []}}
    with ExitStack() as stack:
        devices = [
            stack.enter_context(Device(tmp_path / n, mosquitto, name=n, **s)) for n, s in sites.items()
        ]
        code, said = push(mosquitto, devices, path, "--site", "demo,keyless", "--site", devices[1].site_file)
        assert code == 1
        for name in ("demo", "east"):
            assert f"{name}: tiny-2 installed. Forecasting with tiny-2 on onnxruntime." in said
        assert "keyless: tiny-2 refused. This device has no trusted key" in said
        assert [device.forecast().model for device in devices] == ["tiny-2", "tiny-2", "base-1"]
        assert not devices[2].store.folder.exists()
        assert push(mosquitto, devices, path, "--site", "demo")[0] == 0  # it has it, so nothing is sent
        assert offsets(listener) == [0, 1, 2, 3, 4]
        devices[0].store.roll_back()
        wait_until(lambda: "tiny-2 rolled-back" in push(mosquitto, devices, "--status", "--site", "demo")[1])
        assert push(mosquitto, devices, path, "--site", "demo")[0] == 1
    assert list(pushing.latest_reports(mosquitto.settings, ["demo", "east"])) == ["demo", "east"]


def test_refusals_reach_the_researcher_and_most_need_no_transfer(device, tmp_path, mosquitto):
    device.install(tiny_bundle(5))
    listener = mosquitto.listen()
    for path, reason, chunks in [
        (saved(tmp_path, tiny_bundle(6), OTHER_KEY), "not trusted", 0),
        (saved(tmp_path, tiny_bundle(4)), "may be a replay", 0),
        (saved(tmp_path, padded(tiny_bundle(7), 1_100_000)), "past the limit of 1 MB", 0),
        (saved(tmp_path, replace(tiny_bundle(8), graphs=tiny_bundle(bias=0.5).graphs)), "is off by", 1),
    ]:
        code, said = push(mosquitto, [device], path, "--site", "demo")
        assert (code, reason in said, len(listener.on(CHUNK))) == (1, True, chunks)
    assert device.forecast().model == "tiny-5"
    assert not list(device.store.folder.glob("*.part"))


def test_the_device_believes_the_bundle_and_not_the_offer(device, tmp_path, mosquitto):
    device.install(tiny_bundle(5))
    trusted = pushing.Push(saved(tmp_path, tiny_bundle(4)), mosquitto.settings).offer.signer
    for path, data, reason in [
        (tmp_path / "tiny-4.bundle", None, "may be a replay"),
        (saved(tmp_path, tiny_bundle(6), OTHER_KEY), None, "not trusted"),
        (saved(tmp_path, tiny_bundle(7)), bytes(90_000), "damaged or altered on its way"),
    ]:
        sender = Sender(mosquitto, path)
        assert sender.ask(version=9, signer=trusted)["stage"] == "receiving"
        sender.send(0, data)
        wait_until(lambda sender=sender: sender.ask()["stage"] == "refused")
        assert reason in sender.ask()["reason"]
    assert "too new" in sender.ask(push="later", schema_=2)["reason"]


def test_a_transfer_resumes_after_both_ends_have_restarted(device, tmp_path, mosquitto):
    sender = Sender(mosquitto, path := saved(tmp_path, LARGE))
    sender.ask()
    for number in (0, 0, 3, 1):  # a duplicate, and one out of turn
        sender.send(number)
    for rubbish in (b"", b"{}", b"[" * 50_000, bytes(200_000), json.dumps({"sha256": "../x"})):
        sender.listener.publish(OFFER, rubbish)
        sender.listener.publish(CHUNK, rubbish)
    assert sender.ask()["received"] == 2 * messages.CHUNK_BYTES
    device.restart()
    listener = mosquitto.listen()
    assert push(mosquitto, [device], path, "--site", "demo")[0] == 0
    assert offsets(listener) == [2, 3, 4]


def test_a_push_rides_out_a_lost_chunk_and_a_broker_restart(device, tmp_path, mosquitto, monkeypatch):
    unpack, seen = messages.unpack_chunk, []

    def lossy(payload):
        seen.append(unpack(payload)[1] // messages.CHUNK_BYTES)
        return None if seen == [0, 1] or (seen[-1] == 3 and "restarted" not in seen) else unpack(payload)

    def restart_once():
        if 3 in seen and "restarted" not in seen:
            mosquitto.stop()
            seen.append("restarted")
            mosquitto.start()

    monkeypatch.setattr(messages, "unpack_chunk", lossy)
    assert push(mosquitto, [device], saved(tmp_path, LARGE), "--site", "demo", meanwhile=restart_once)[0] == 0
    assert seen[:4] == [0, 1, 1, 2]
    assert seen[-2:] == [3, 4]


def test_one_transfer_at_a_time_until_it_is_abandoned(device, tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr(receiver, "ABANDONED_S", 600)
    first, second = (Sender(mosquitto, saved(tmp_path, bundle)) for bundle in (LARGE, tiny_bundle(3)))
    first.ask()
    assert second.ask()["label"] == "tiny-2"
    monkeypatch.setattr(receiver, "ABANDONED_S", 0)
    assert second.ask()["label"] == "tiny-3"
    assert len(list(device.store.folder.glob("*.part"))) == 1


def test_a_full_disk_is_a_refusal(device, tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr(receiver, "SPARE_BYTES", 10**18)
    assert "MB of disk free" in Sender(mosquitto, saved(tmp_path, LARGE)).ask()["reason"]


def test_a_trial_publishes_both_scores_and_its_end(device, tmp_path, mosquitto):
    path = saved(tmp_path, tiny_bundle(2, bias=0.3))
    code, said = push(mosquitto, [device], path, "--site", "demo", "--trial")
    assert (code, "tiny-2 is on trial. Scored 0 of 3" in said) == (0, True)
    assert "can skip this trial" in said
    code, said = push(
        mosquitto, [device], path, "--site", "demo", "--trial", "--wait", meanwhile=device.forecast
    )
    assert (code, "tiny-2 rejected. It scored worse than base-1." in said) == (1, True)
    scores = json.loads(mosquitto.listen().wait(REPORT)[0].payload)["trial"]
    assert scores["candidate_crps"] > scores["current_crps"] > 0


def test_pushing_a_candidate_again_without_trial_promotes_it(device, tmp_path, mosquitto):
    device.install(tiny_bundle(2), trial=True)
    assert push(mosquitto, [device], tmp_path / "tiny-2.bundle", "--site", "demo")[0] == 0
    assert device.forecast().model == "tiny-2"


def test_no_offer_skips_or_ends_a_trial_that_the_signer_asked_for(device, tmp_path, mosquitto):
    sender = Sender(mosquitto, saved(tmp_path, tiny_bundle(2, trial=True)))
    assert sender.offer.trial
    sender.ask(trial=False)
    sender.send(0)
    wait_until(lambda: device.keeper.attend() or device.latest)
    assert sender.ask(trial=False, push="again")["stage"] == "trial"
    assert (device.store.read().current, device.forecast().model) == (None, "base-1")


def test_chunks_shrink_to_the_brokers_limit(tmp_path):
    with Mosquitto(tmp_path, lines=["max_packet_size 30000"]) as broker, Device(tmp_path, broker) as device:
        assert push(broker, [device], saved(tmp_path, LARGE), "--site", "demo")[0] == 0


def test_mistakes_at_the_workstation(tmp_path, mosquitto):
    path = saved(tmp_path, tiny_bundle(2))
    code, said = push(mosquitto, [], path, "--site", "absent", "--timeout", 1, "--hold-days", 0)
    assert (code, "absent: no answer in 1 s" in said, "holds" in said) == (1, True, False)
    for arguments, reason in [
        ((path,), "--site NAME"),
        ((path, "--site", "#"), "not a site's name"),
        ((path, "--site", "demo", "--topic-prefix", "+"), "--topic-prefix"),
        ((saved(tmp_path, tiny_bundle(3), key=None), "--site", "demo"), "is not signed"),
    ]:
        with pytest.raises(SunaheadError, match=reason):
            push(mosquitto, [], *arguments)
