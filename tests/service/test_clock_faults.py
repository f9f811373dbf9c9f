"""Clocks that step, zones that change, and a sun that does not set or rise."""

from datetime import datetime, timezone

import numpy as np
import pytest

from support.service import HEALTHY, Rig, faults_of, minutes_of, state_of


def utc(*parts):
    return datetime(*parts, tzinfo=timezone.utc)


@pytest.mark.parametrize("step_min", [90, -90, -1])
def test_a_step_is_flagged_once_and_forecasts_follow_the_new_time(tmp_path, mosquitto, step_min):
    with Rig(tmp_path, mosquitto) as rig:
        rig.run(2)
        rig.clock.start_s += 60 * step_min
        assert "clock_unsynchronised" in rig.run()["flags"]
        assert faults_of(rig.run()) == HEALTHY
        assert minutes_of(rig.forecasts()) == [0, 1, 2 + step_min, 3 + step_min]
        assert (rig.status()["clock"]["steps"], rig.status()["missed_cycles"]) == (1, 0)


def test_what_was_stamped_before_a_step_is_not_used_after_it(tmp_path, mosquitto, monkeypatch):
    with Rig(tmp_path, mosquitto) as rig:
        rig.run(3)
        monkeypatch.setattr(type(rig.meter), "poll", lambda *_: [])
        rig.clock.start_s -= 120
        assert rig.run()["mode"] == "climatology"


def test_a_small_step_back_repeats_no_forecast(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto) as rig:
        rig.run(2)
        rig.clock.start_s -= 5
        assert state_of(rig.run(2)) == HEALTHY
        assert minutes_of(rig.forecasts()) == [0, 1, 2, 3]


def test_a_boot_in_1970_is_flagged_and_not_archived_until_the_clock_is_set(tmp_path, mosquitto):
    archive = {"path": tmp_path / "archive", "min_free_gb": 0}
    with Rig(tmp_path, mosquitto, start=utc(1970, 1, 1, 12), archive=archive) as rig:
        rig.clock.in_sync = False
        assert state_of(rig.run(2)) == ("camera+meter", "clock_unsynchronised")
        assert "NTP" in rig.problems()
        rig.clock.start_s, rig.clock.in_sync = utc(2026, 6, 21, 12).timestamp(), True
        assert state_of(rig.run(2)) == HEALTHY
        assert rig.status()["problems"] == []
    assert [path.name for path in (tmp_path / "archive").glob("*-*")] == ["2026-06-21"]


def test_the_clock_check_can_be_turned_off(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto, device={"check_clock": False}) as rig:
        rig.clock.in_sync = False
        assert state_of(rig.run()) == HEALTHY


def test_a_stall_skips_to_the_present_and_is_counted(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto) as rig:
        rig.run()
        rig.clock.wait(300, None)
        rig.run()
        assert (minutes_of(rig.forecasts()), rig.status()["missed_cycles"]) == ([0, 6], 5)


@pytest.mark.parametrize(
    "start", [utc(2026, 3, 29, 0, 57), utc(2026, 10, 25, 0, 57)], ids=["spring", "autumn"]
)
def test_daylight_saving_with_a_meter_that_stamps_local_time(tmp_path, mosquitto, start):
    # Madrid's clocks change at 01:00 UTC. The plant is put where it is midday then.
    meter = {"mqtt": {"topic": "plant", "json_path": "kw", "time_path": "at"}}
    with Rig(tmp_path, mosquitto, start=start, site={"longitude": 165}, meter=meter) as rig:
        for _ in range(6):
            now = datetime.fromtimestamp(rig.clock.now_s(), rig.site.site.zone)
            rig.wait_for_meter()
            rig.listener.publish(
                "plant", f'{{"kw": {rig.world.reading(now).value}, "at": "{now:%Y-%m-%d %H:%M}"}}'
            )
            rig.wait_for_meter()
            forecast = rig.run()
            assert (faults_of(forecast), rig.status()["meter"]["latest"]) == (HEALTHY, forecast["issued_at"])
        assert minutes_of(rig.forecasts(), start) == list(range(6))


def test_polar_day_forecasts_through_midnight(tmp_path, mosquitto):
    svalbard = {"latitude": 78.2, "longitude": 0, "timezone": "UTC"}
    with Rig(
        tmp_path, mosquitto, start=utc(2026, 6, 21, 23, 58), site=svalbard, plant={"tilt_deg": 0}
    ) as rig:
        rig.run(4)
        assert [state_of(forecast) for forecast in rig.forecasts()] == [HEALTHY] * 4
        assert all(forecast["horizons"][-1]["mean"] > 0 for forecast in rig.forecasts())


def test_polar_night_is_night_at_noon_with_a_heartbeat(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto, start=utc(2026, 12, 21, 12), site={"latitude": 78.2}) as rig:
        forecast = rig.run(3)
        assert state_of(forecast) == ("night",)
        assert not np.any([horizon["quantiles"] for horizon in forecast["horizons"]])
        assert (rig.status()["heartbeat"], rig.status()["problems"], rig.status()["camera"]["accepted"]) == (
            3,
            [],
            0,
        )
