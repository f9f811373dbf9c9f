import json
import os
import threading
from contextlib import ExitStack
from datetime import datetime, timezone

import pytest

from sunahead.commissioning import broker_check, doctor
from sunahead.errors import SunaheadError
from sunahead.service.state import held_alone
from support.cameras import encode, sky_picture
from support.commands import run_command
from support.devices import longitude_at
from support.mqtt import Listener, Mosquitto, free_port
from support.service import DOCS, Rig


@pytest.fixture
def examine(tmp_path, monkeypatch):
    """Run `doctor --json` on a site where it is `hour` o'clock, and return its checks by name."""
    monkeypatch.setattr(doctor, "is_synchronised", lambda: True)

    def examine(*only, hour=12, wait_s=0, **sections):
        site = {"version": 1, "site": {"name": "roof", "latitude": 0, "longitude": longitude_at(hour)}}
        site |= {"plant": {"dc_kw": 100}, "mqtt": {"embedded": {"port": free_port()}}, **sections}
        site["device"] = {"state_dir": "state", **sections.get("device", {})}
        (tmp_path / "site.yaml").write_text(json.dumps(site))
        options = [f"--only={name}" for name in only]
        result = run_command("doctor", "--site", tmp_path / "site.yaml", "--json", "--wait", wait_s, *options)
        report = json.loads(result.stdout)
        checks = {check["name"]: (check["status"], check["message"]) for check in report["checks"]}
        failed = any(status == "fail" for status, _ in checks.values())
        assert (report["ok"], result.exit_code) == (not failed, int(failed))
        return checks

    return examine


def folder_camera(tmp_path, age_s=0, **settings):
    path = tmp_path / "sky.jpg"
    path.write_bytes(encode(sky_picture()))
    os.utime(path, (datetime.now(timezone.utc).timestamp() - age_s,) * 2)
    return {"folder": {"path": ".", "time": "modified"}, **settings}


def says(check, status, text):
    return check[0] == status and text in check[1]


def test_every_fault_is_reported_with_its_remedy_and_no_check_stops_the_next(examine, tmp_path, monkeypatch):
    monkeypatch.setattr(doctor, "is_synchronised", lambda: False)
    (tmp_path / "broken.bundle").write_text("rubbish")
    checks = examine(
        camera={"folder": {"path": "absent"}},
        meter={"sunspec": {"host": "127.0.0.1", "port": free_port()}},
        mqtt={"broker": f"mqtt://127.0.0.1:{free_port()}"},
        archive={"min_free_gb": 1e9},
        forecast={"model": "broken.bundle"},
    )
    assert list(checks) == ["site", *doctor.Doctor.CHECKS]
    remedies = {"clock": "--ntp", "disk": "archive.path", "broker": "that it is running"}
    remedies |= {
        "camera": "camera.folder.path",
        "meter": "Modbus TCP",
        "backend": "bundle",
        "forecast": "bundle",
    }
    assert all(says(checks[name], "fail", remedy) for name, remedy in remedies.items()), checks
    assert checks["exposure"][0] == checks["lens"][0] == "skip"


def test_at_night_the_model_still_runs_on_a_real_frame(examine, tmp_path):
    checks = examine("camera", "meter", "forecast", hour=0, camera=folder_camera(tmp_path))
    assert says(checks["forecast"], "ok", "for a pretended noon in the mode camera,")
    assert says(checks["meter"], "warn", "names none")
    assert not (tmp_path / "state").exists()


def test_an_old_frame_and_an_unfit_mask_fail(examine, tmp_path):
    (tmp_path / "mask").write_bytes(encode(sky_picture()[:32], ".png"))
    checks = examine("lens", camera=folder_camera(tmp_path, age_s=900, mask="mask"))
    assert says(checks["camera"], "fail", "15 minutes old")
    assert says(checks["lens"], "fail", "other proportions")


def test_a_meter_that_publishes_to_the_embedded_broker_is_heard_without_the_service(examine):
    port, done = free_port(), threading.Event()

    def publish():
        while not done.wait(0.1):
            try:
                with Listener(port, "nothing") as sender:
                    while not done.wait(0.1):
                        sender.client.publish("plant", "42")
            except OSError:
                continue

    threading.Thread(target=publish, daemon=True).start()
    settings = {"meter": {"mqtt": {"topic": "plant"}}, "mqtt": {"embedded": {"port": port}}}
    try:
        assert says(examine("meter", wait_s=60, **settings)["meter"], "ok", "42 kW")
    finally:
        done.set()


def test_a_silent_topic_fails(examine, mosquitto):
    checks = examine("meter", meter={"mqtt": {"topic": "plant"}}, mqtt={"broker": mosquitto.url})
    assert checks["broker"][0] == "ok" and says(checks["meter"], "fail", "No reading came")


@pytest.fixture
def guarded(tmp_path, monkeypatch):
    """Start a broker under an access list, and return it with the `mqtt` section for a user."""
    monkeypatch.setenv("TEST_PASSWORD", "secret-word")
    with ExitStack() as stack:

        def guarded(acl, user="roof", *lines):
            (tmp_path / "acl").write_text(acl)
            broker = Mosquitto(
                tmp_path / "broker", {user: "secret-word"}, [f"acl_file {tmp_path / 'acl'}", *lines]
            )
            stack.enter_context(broker)
            return broker, {"broker": broker.url, "username": user, "password": {"env": "TEST_PASSWORD"}}

        yield guarded


ACL = (DOCS / "mosquitto.acl").read_text()


@pytest.mark.parametrize(
    ("acl", "user", "protocol", "sparkplug", "status", "text"),
    [
        (ACL, "roof", "5", {"group": "Solar"}, "ok", "passed a test message back"),
        (ACL, "roof", "3.1.1", None, "ok", "passed a test message back"),
        (ACL, "shed", "5", None, "fail", "publishing to sunahead/roof/status"),
        (ACL, "shed", "3.1.1", None, "fail", "did not come back"),
        (ACL, "roof", "5", {"node": "other"}, "fail", "spBv1.0/Sunahead/NDEATH/other"),
        ("pattern write sunahead/%u/#\n", "roof", "5", None, "warn", "write and read sunahead/roof/doctor"),
    ],
    ids=range(6),
)
def test_publishing_and_subscribing_are_tried(
    examine, guarded, monkeypatch, acl, user, protocol, sparkplug, status, text
):
    monkeypatch.setattr(broker_check, "ANSWER_S", 30 if status == "ok" else 1)
    mqtt = guarded(acl, user)[1] | {"protocol": protocol}
    assert says(examine("broker", mqtt=mqtt, sparkplug=sparkplug)["broker"], status, text)


def test_a_running_service_is_asked_what_the_broker_refuses_it(examine, guarded, tmp_path):
    broker, mqtt = guarded("pattern readwrite sunahead/%u/#\npattern deny sunahead/%u/forecast\n")
    page = {"enabled": True, "port": free_port()}
    with Rig(tmp_path, broker, connect=False, mqtt=mqtt, page=page, site={"name": "roof"}) as rig:
        rig.wait_connected()
        rig.run()
        rig.service.publisher.connection.flush(60)
        rig.run()
        assert says(examine("broker", mqtt=mqtt, page=page)["broker"], "fail", "sunahead/roof/forecast")


def test_a_forecast_that_is_too_large_for_the_broker_fails_and_reaches_no_subscriber(examine, guarded):
    broker, mqtt = guarded("pattern readwrite #\n", "roof", "max_packet_size 8000")
    listener = broker.listen(login=("roof", "secret-word"))
    checks = examine("broker", "forecast", mqtt=mqtt)
    assert (checks["broker"][0], says(checks["forecast"], "fail", "horizons_min")) == ("ok", True)
    assert examine("broker", "forecast", mqtt=mqtt, forecast={"horizons_min": [5]})["forecast"][0] == "ok"
    assert {message.topic for message in listener.messages} == {
        "sunahead/roof/status",
        "sunahead/roof/doctor",
    }


def test_a_running_service_is_named_as_a_possible_cause(examine, tmp_path):
    with held_alone(tmp_path / "state" / "sites" / "roof"):
        checks = examine("meter", meter={"sunspec": {"host": "127.0.0.1", "port": free_port()}})
    assert says(checks["meter"], "fail", "systemctl stop sunahead")


def test_a_clock_that_is_not_to_be_checked_only_warns(examine, monkeypatch):
    monkeypatch.setattr(doctor, "is_synchronised", lambda: False)
    assert says(examine("clock", device={"check_clock": False})["clock"], "warn", "The sun should stand")


def test_a_broken_site_file_is_a_failed_check_in_json_too(examine):
    assert says(examine(camera={"argus": {}, "v4l2": {}})["site"], "fail", "keep one of argus and v4l2")


def test_an_unknown_check_lists_the_known_ones(examine):
    with pytest.raises(SunaheadError, match="Choose from clock, disk"):
        examine("cammera")
