import json

from sunahead.delivery.messages import Report
from support.commands import sunahead
from support.service import Rig


def fleet(broker, *options):
    return sunahead("fleet", "--broker", broker.url, "--wait", 1, *options)


def test_it_lists_a_running_service_beside_devices_that_are_away(tmp_path, mosquitto):
    report = Report(sha256="0" * 64, label="mine-3", stage="rejected", model="mine-2", backend="onnxruntime")
    old = {"state": "online", "time": "2020-01-01T00:00:00Z", "problems": ["camera: \x1b[2J gone"], "new": 1}
    for topic, payload in {
        "sunahead/east/status": '{"schema": 1, "site": "east", "state": "lost"}',
        "sunahead/east/update/report": report.to_json(),
        "sunahead/north/status": json.dumps(old),
        "sunahead/odd/status": "[" * 5000,
        "other/west/status": '{"state": "stopped"}',
    }.items():
        mosquitto.publish(topic, payload, retain=True)
    with Rig(tmp_path, mosquitto) as rig:
        rig.run(2)
        status, devices, table = (
            rig.status(),
            json.loads(fleet(mosquitto, "--json"))["devices"],
            fleet(mosquitto),
        )

    assert [(each["site"], each["state"], each["model"]) for each in devices] == [
        ("demo", "online", status["updates"]["model"]),
        ("east", "lost", "mine-2"),
        ("north", "silent", None),
        ("odd", "unknown", None),
    ]
    for key in ("time", "version", "mode", "flags", "problems"):
        assert devices[0][key] == status[key]
    assert status["scores"]["horizons"][0].items() >= devices[0]["scores"]["horizons"][0].items()
    assert devices[0]["scores"]["horizons"][0]["cases"] == 1
    rows = [line.split() for line in table.splitlines()]
    assert rows[1][:5] == ["demo", "online", devices[0]["model"], status["version"], "camera+meter"]
    assert rows[2] == ["east", "lost", "mine-2", "-", "-", "-", "-", "-"]
    for line in ("east: mine-3: rejected.", "north: camera:  [2J gone", "odd: Its status cannot be read."):
        assert line in table.splitlines()


def test_a_named_site_is_listed_even_without_a_status_and_an_empty_broker_is_explained(mosquitto):
    scores = {
        "window_days": 7,
        "horizons": [{"minutes": 15, "cases": 9, "crps_skill": 0.31, "coverage90": 0.9}],
    }
    mosquitto.publish("a/b/west/status", json.dumps({"state": "online", "scores": scores}), retain=True)
    lines = fleet(mosquitto, "--topic-prefix", "a/b", "--site", "west,gone").splitlines()
    assert [" ".join(line.split()) for line in lines[1:3]] == [
        "west online - - - 31 % 90 % -",
        "gone unknown - - - - - -",
    ]
    assert "Check --topic-prefix" in fleet(mosquitto)
