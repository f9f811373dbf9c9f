import gzip
import json
import shutil
import subprocess
import sys
from datetime import datetime, timedelta, timezone

import cv2
import pytest
import yaml

from sunahead import Forecaster, SunaheadError
from sunahead.commands import replay as replay_command
from sunahead.files.power import read_power
from sunahead.forecasting import writer
from sunahead.forecasting.replay import Replay
from sunahead.simulator.site import SimulatedSite, demo_site
from support.bundles import saved, tiny_bundle
from support.commands import run_command
from support.forecasting import check_message, minute, wavy_reading
from support.mqtt import free_port

MADRID = demo_site().site.zone


def write_power(folder, times, form=lambda time: time.isoformat()):
    rows = [f"{form(time)},{wavy_reading(time).value:.2f}" for time in times]
    (folder / "power.csv").write_text("\n".join(["time,power_kw", *rows]))


def frame_path(folder, number):
    return folder / "images" / "day" / f"{minute(number).astimezone(MADRID):%Y%m%d%H%M%S}.jpg"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Readings for minutes 0 to 12, and a frame every other minute."""
    folder, world = tmp_path_factory.mktemp("recording"), SimulatedSite(demo_site(), 1, "broken", size_px=128)
    settings = world.site.model_dump(
        mode="json", include={"version", "site", "plant", "camera"}, exclude_defaults=True
    )
    (folder / "site.yaml").write_text(yaml.safe_dump(settings))
    (folder / "images" / "day").mkdir(parents=True)
    for number in range(0, 13, 2):
        cv2.imwrite(str(frame_path(folder, number)), world.frame(minute(number)).images[0][..., ::-1])
    write_power(folder, map(minute, range(13)))
    saved(folder, tiny_bundle())
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "recording")


def arguments(folder, images=True, power=True, model="tiny-1.bundle"):
    paths = {
        "site": "site.yaml",
        "out": "out.jsonl",
        "images": images and "images",
        "power": power and "power.csv",
    }
    return [
        "replay",
        *(f"--{name}={folder / path}" for name, path in (paths | {"model": model}).items() if path),
    ]


def replay(folder, *options, says="Wrote", **inputs):
    result = run_command(*arguments(folder, **inputs), *options)
    assert result.exit_code == 0 and says in result.output, result.output
    return [json.loads(line) for line in (folder / "out.jsonl").read_text().splitlines()]


@pytest.fixture(scope="module")
def by_default_model(original):
    return replay(original, model=None)


def test_the_shipped_model_gives_a_valid_forecast_each_minute(by_default_model):
    assert [each["issued_at"] for each in by_default_model] == [
        f"2025-05-20T10:{m:02}:00Z" for m in range(13)
    ]
    assert {(each["mode"], *each["flags"]) for each in by_default_model} == {
        ("camera+meter",),
        ("camera+meter", "short_history"),
    }
    check_message(by_default_model[-1], limit=480)


def test_a_seed_reproduces_a_run_and_another_does_not(folder, by_default_model):
    assert replay(folder, model=None) == by_default_model
    assert replay(folder, "--seed=1", model=None) != by_default_model


def test_changing_or_removing_later_inputs_leaves_earlier_forecasts_identical(folder, by_default_model):
    frame_path(folder, 8).write_bytes(b"rubbish")
    shutil.copy(frame_path(folder, 0), frame_path(folder, 10))
    frame_path(folder, 12).unlink()
    write_power(folder, [*map(minute, range(8)), minute(7) + timedelta(seconds=1), minute(9)])
    changed = replay(folder, model=None)
    assert changed[:8] == by_default_model[:8]
    assert changed[8] != by_default_model[8]


def test_bad_frames_are_skipped_counted_flagged_and_named(folder, caplog):
    frame_path(folder, 2).write_bytes(frame_path(folder, 2).read_bytes()[:900])
    frame_path(folder, 6).unlink()
    frame_path(folder, 6).symlink_to(folder / "gone.jpg")
    frame_path(folder, 10).write_bytes(b"")
    forecasts = replay(folder, says="Frames: 4 read, 3 skipped")
    assert [n for n, each in enumerate(forecasts) if "frame_skipped" in each["flags"]] == [2, 3, 6, 7, 10, 11]
    assert all(frame_path(folder, number).name in caplog.text for number in (2, 6, 10))


def test_either_input_alone_will_do_and_every_thins_the_forecasts(folder):
    assert [each["mode"] for each in replay(folder, "--every=5", power=False)] == ["camera"] * 3
    assert [each["mode"] for each in replay(folder, "--every=12", images=False)] == ["meter"] * 2


def test_an_outage_is_forecast_through_and_a_break_is_reported(folder):
    write_power(folder, map(minute, [0, 90, 1440 * 20, 1440 * 20 + 30]))
    forecasts = replay(folder, "--every=30", says="left out: 1.", images=False)
    assert [each["mode"] for each in forecasts] == ["meter", "climatology", "climatology"] + ["meter"] * 3


@pytest.mark.parametrize(("month", "day"), [(3, 30), (10, 26)])
def test_zoneless_stamps_cross_both_daylight_saving_changes(folder, month, day):
    start = datetime(2025, month, day, tzinfo=timezone.utc)
    times = [start + timedelta(minutes=minutes) for minutes in range(-30, 151, 15)]
    write_power(folder, times, lambda time: f"{time.astimezone(MADRID):%Y-%m-%d %H:%M}")
    forecasts = replay(folder, "--every=15", images=False)
    assert [each["issued_at"] for each in forecasts] == [f"{time:%Y-%m-%dT%H:%M}:00Z" for time in times]


@pytest.mark.parametrize("broken", ["site.yaml", "power.csv", "tiny-1.bundle"])
def test_a_broken_file_is_named_and_the_old_output_stays(folder, broken):
    (folder / "out.jsonl").write_text("precious")
    (folder / broken).write_bytes(b"site: [\x00\xff")
    with pytest.raises(SunaheadError, match=broken):
        replay(folder)
    assert (folder / "out.jsonl").read_text() == "precious"


def test_a_user_sees_one_message_and_no_traceback(folder):
    command = [sys.executable, "-m", "sunahead", *arguments(folder, images=False, power=False)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (
        1,
        "Error: There is nothing to replay. Give --images, --power or both.\n",
    )


def test_the_output_may_not_be_an_input(folder):
    with pytest.raises(SunaheadError, match="also an input"):
        replay(folder, f"--out={folder / 'power.csv'}")


def test_a_broker_gets_what_the_file_holds(folder, mosquitto):
    with mosquitto.listen("sunahead/demo/forecast") as listener:
        forecasts = replay(folder, f"--broker={mosquitto.url}")
        listener.wait("sunahead/demo/forecast", 13)
        assert listener.json("sunahead/demo/forecast") == forecasts


def test_an_absent_broker_leaves_the_old_output(folder):
    (folder / "out.jsonl").write_text("precious")
    with pytest.raises(SunaheadError, match="broker"):
        replay(folder, f"--broker=mqtt://127.0.0.1:{free_port()}")
    assert (folder / "out.jsonl").read_text() == "precious"


def test_a_second_process_and_compression_leave_the_forecasts_the_same(folder, monkeypatch, by_default_model):
    monkeypatch.setattr(writer, "BATCH", 5)
    monkeypatch.setattr(replay_command, "SECOND_CORE_FORECASTS", 0)
    run_command(*arguments(folder, model=None), f"--out={folder / 'out.jsonl.gz'}")
    with gzip.open(folder / "out.jsonl.gz") as stream:
        assert [*map(json.loads, stream)] == by_default_model


def test_default_names_the_shipped_model_whatever_the_site_says(folder, by_default_model):
    with (folder / "site.yaml").open("a") as stream:
        stream.write("forecast: {model: tiny-1.bundle}\n")
    forecasts = replay(folder, "--model=default", "--every=12", images=False, model=None)
    assert forecasts[0]["model"] == by_default_model[0]["model"]


@pytest.mark.parametrize("step_min", [15, 60])
def test_a_slow_meter_is_used_between_its_readings(folder, step_min):
    write_power(folder, map(minute, [0, step_min, 2 * step_min]))
    forecasts = replay(folder, "--every=7", images=False)
    assert {(each["mode"], "meter_stale" in each["flags"]) for each in forecasts} == {("meter", False)}


def test_an_input_that_no_forecast_could_use_is_a_failure(folder):
    with pytest.raises(SunaheadError, match=r"could use the frames.*--frame-timezone"):
        replay(folder, "--frame-timezone=-10:00", "--every=4")
    with pytest.raises(SunaheadError, match=r"could use the readings.*--power-timezone"):
        write_power(folder, map(minute, range(720, 733)))
        replay(folder, "--every=4")
    for path in (folder / "images" / "day").iterdir():
        path.write_bytes(b"rubbish")
    with pytest.raises(SunaheadError, match="None could be read"):
        replay(folder, "--every=4", power=False)
    assert (folder / "out.jsonl").read_text().count("\n") == 4


def test_frames_that_want_a_lens_are_not_blamed_on_their_zone(folder):
    settings = yaml.safe_load((folder / "site.yaml").read_text())
    del settings["camera"]
    (folder / "site.yaml").write_text(yaml.safe_dump(settings))
    for number in range(2, 13, 2):
        frame_path(folder, number).unlink()
    with pytest.raises(SunaheadError, match=r"could use the frames.*camera\.lens"):
        replay(folder, "--every=4", model=False)


def test_a_trickle_of_power_is_an_outage_but_stays_the_present_level(folder):
    rows = [f"{minute(n).isoformat()},0.1" for n in range(0, 181, 5)]
    (folder / "power.csv").write_text("\n".join(["time,power_kw", *rows]))
    last = replay(folder, "--every=60", images=False)[-1]
    assert ("outage" in last["flags"], last["present"], last["horizons"][0]["mean"]) == (True, 0.1, 0)


def test_frames_named_in_another_zone_are_noticed(folder):
    for number in range(0, 13, 2):
        frame_path(folder, number).rename(folder / "images" / f"{minute(number):%Y%m%d%H%M%S}.jpg")
    world = SimulatedSite(demo_site(), 1, "clear", size_px=128)
    for number, path in enumerate(sorted((folder / "images").glob("*.jpg"))):
        cv2.imwrite(str(path), world.frame(minute(2 * number)).images[0][..., ::-1])
    replay(folder, "--every=12", says="--frame-timezone=UTC", power=False)
    assert "Warning" not in run_command(*arguments(folder), "--every=12", "--frame-timezone=UTC").output


def test_an_archives_sensor_is_replayed_while_its_meter_is_silent(folder):
    rows = [f"{minute(n).isoformat()},{'' if n > 1 else 300},0,0.5,,800,," for n in range(4)]
    heading = "time,power_kw,curtailed,availability,limit_kw,irradiance_w_m2,reference_kw,averaged_s"
    (folder / "power.csv").write_text("\n".join([heading, *rows]))
    forecaster, given = Forecaster(demo_site(), folder / "tiny-1.bundle"), []
    forecaster.add_reading = given.append
    assert len([*Replay(forecaster, [], read_power(folder / "power.csv", demo_site()))]) == 4
    assert [(each.value == 300, each.irradiance, each.availability) for each in given] == [
        (n < 2, 800, 0.5) for n in range(4)
    ]
