"""The camera or the meter fails. The mode drops, the flag says why, and both return within two cycles."""

import json
from dataclasses import replace
from datetime import timedelta

import pytest

from sunahead.demo.devices import EveryMinute
from sunahead.observations import to_datetime
from support.cameras import IpCamera, encode
from support.service import HEALTHY, NOON, Rig, faults_of, minutes_of, state_of

QUICK_TO_STALE = {"camera_stale_min": 3, "meter_stale_min": 2}


def now_of(rig):
    return to_datetime(rig.clock.now_s())


def assert_recovers(rig, run=None):
    run = run or rig.run
    run()
    assert faults_of(run()) == HEALTHY
    assert (rig.status()["problems"], rig.status()["missed_cycles"]) == ([], 0)


def test_a_camera_that_hangs_repeats_or_sends_rubbish(tmp_path, mosquitto):
    def sky():
        return encode(rig.world.frame(now_of(rig)).images[0])

    with IpCamera(sky) as camera:
        settings = {"http": {"url": camera.url}, "timeout_s": 3}
        with Rig(tmp_path, mosquitto, camera=settings, forecast=QUICK_TO_STALE) as rig:
            assert state_of(rig.run(2)) == HEALTHY

            picture = sky()
            camera.snapshot = lambda: picture
            assert state_of(rig.run(2)) == ("camera+meter", "camera_frozen")
            assert {"meter", "camera_frozen"} <= set(state_of(rig.run(3)))
            camera.snapshot = sky
            assert_recovers(rig)

            for rubbish in (b"<html>Please log in</html>", picture[:500]):
                camera.snapshot = lambda rubbish=rubbish: rubbish
                assert state_of(rig.run()) == ("camera+meter", "frame_skipped")
            camera.snapshot = sky
            assert_recovers(rig)

            camera.behaviour = "hang"
            rig.clock.wait(180, None)  # each hang costs real seconds, so only the last minute is asked
            assert state_of(rig.run()) == ("meter", "camera_stale")
            assert "camera: " in rig.problems()
            camera.behaviour = None
            assert state_of(rig.run(2)) == HEALTHY


def test_a_start_within_a_minute_does_not_call_a_live_camera_stale(tmp_path, mosquitto):
    with IpCamera(lambda: encode(rig.world.frame(now_of(rig)).images[0])) as camera:
        sections = {"camera": {"http": {"url": camera.url}}, "meter": {}}
        with Rig(tmp_path, mosquitto, start=NOON + timedelta(seconds=40), **sections) as rig:
            first = rig.run()
            assert (minutes_of([first]), first["mode"], rig.status()["missed_cycles"]) == ([1], "camera", 0)
            greeting = rig.listener.json(rig.topic("status"))[0]
            assert (greeting["state"], greeting["heartbeat"], greeting["mode"]) == ("online", 0, None)


def test_a_watched_folder_with_a_truncated_frame(tmp_path, mosquitto):
    def run(cut=None):
        picture = encode(rig.world.frame(now_of(rig)).images[0])
        (tmp_path / "frames" / f"{now_of(rig):%Y%m%dT%H%M%SZ}.jpg").write_bytes(picture[:cut])
        return rig.run()

    (tmp_path / "frames").mkdir()
    with Rig(tmp_path, mosquitto, camera={"folder": {"path": tmp_path / "frames"}}) as rig:
        assert state_of(run()) == HEALTHY
        run(cut=700)
        assert state_of(run()) == ("camera+meter", "frame_skipped")
        assert (rig.status()["camera"]["accepted"], rig.status()["camera"]["faults"]) == (2, 1)
        assert_recovers(rig, run)


def test_a_meter_that_is_silent_or_sends_nan_text_and_absurd_values(tmp_path, mosquitto):
    def run(*payloads):
        good = {"kw": rig.world.reading(now_of(rig)).value, "at": now_of(rig).isoformat()}
        for payload in payloads or [{}]:
            rig.listener.publish(
                "plant", payload if isinstance(payload, bytes) else json.dumps(good | payload)
            )
        rig.wait_for_meter()
        return rig.run()

    meter = {"mqtt": {"topic": "plant", "json_path": "kw", "time_path": "at"}}
    with Rig(tmp_path, mosquitto, meter=meter, forecast=QUICK_TO_STALE) as rig:
        rig.wait_for_meter()
        assert faults_of(run()) == HEALTHY
        assert faults_of(rig.run(3)) == ("camera", "meter_stale")
        assert "meter: No reading for 3 minutes. Check that something publishes on" in rig.problems()
        assert_recovers(rig, run)
        for bad in ({"kw": float("nan")}, b"offline", {"kw": 1e12}):
            assert "reading_skipped" in run(bad)["flags"]
            assert "meter: " in rig.problems()
        assert faults_of(run({"kw": "n/a"}, {"kw": -1e9}, b"\xff\xfe")) == (
            "camera",
            "meter_stale",
            "reading_skipped",
        )
        assert rig.status()["meter"]["faults"] == 6
        assert_recovers(rig, run)


def test_with_both_inputs_lost_the_intervals_widen(tmp_path, mosquitto):
    def width(forecast):
        return forecast["horizons"][0]["quantiles"][-1] - forecast["horizons"][0]["quantiles"][0]

    with (
        Rig(tmp_path, mosquitto, sky="clear", forecast=QUICK_TO_STALE) as rig,
        pytest.MonkeyPatch.context() as patch,
    ):
        before = rig.run()
        patch.setattr(EveryMinute, "poll", lambda *_: 1 / 0)  # a fault that no driver foresaw
        after = rig.run(4)
        assert state_of(after) == ("climatology", "camera_stale", "meter_stale")
        assert width(after) > 2 * width(before)
        assert "ZeroDivisionError" in rig.problems()
        patch.undo()
        assert_recovers(rig)


def test_inputs_stamped_in_the_future_are_refused_not_kept_for_later(tmp_path, mosquitto):
    def ahead(observe):
        return EveryMinute(lambda time: replace(observe(time), time=time + timedelta(minutes=3)))

    with Rig(tmp_path, mosquitto) as rig:
        rig.camera, rig.meter = ahead(rig.world.frame), ahead(rig.world.reading)
        rig.restart()
        assert state_of(rig.run(5)) == (
            "climatology",
            "camera_stale",
            "frame_skipped",
            "meter_stale",
            "reading_skipped",
        )
        assert rig.problems().count("stamped 180 s ahead") == 2
