"""Against real GStreamer, with a test source in the place of NVIDIA's elements; see support.gst_launch."""

import shutil
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from sunahead.cameras import argus, open_camera
from sunahead.cameras.argus import ArgusDriver
from sunahead.cameras.argus_modes import SensorMode, make_plan
from sunahead.cameras.pictures import BadPicture
from sunahead.config.camera import ArgusCamera
from sunahead.errors import SunaheadError
from support.devices import at, only_fault, site_with
from support.mqtt import wait_until

STAND_IN = Path(__file__).parents[1] / "support" / "gst_launch.py"


@pytest.fixture
def launches(tmp_path, monkeypatch):
    if not (real := shutil.which("gst-launch-1.0")):
        pytest.skip("needs gstreamer1.0-tools and gstreamer1.0-plugins-base")
    program = tmp_path / "gst-launch-1.0"
    program.write_text(f"#!{sys.executable} -IS\n{STAND_IN.read_text()}")
    program.chmod(0o755)
    monkeypatch.setenv("GST_LAUNCH", real)
    monkeypatch.setenv("GST_LAUNCH_LOG", str(tmp_path / "launches.log"))
    monkeypatch.setenv("PATH", str(tmp_path))
    return lambda: (tmp_path / "launches.log").read_text().splitlines()


def driver_with(**settings):
    # A frame of this size does not fit into a pipe, as a real one does not.
    return closing(ArgusDriver(ArgusCamera(**{"size_px": (192, 128), "settle_frames": 1} | settings)))


def colours(capture):
    return np.array([image[-1, -1] for image in capture.images])


def test_a_bracket_starts_one_stream_for_each_exposure_in_the_tallest_mode(launches):
    with driver_with() as driver:
        capture = driver.capture()
    assert capture.exposures_s == (1e-4, 4e-4, 16e-4, 64e-4)
    assert colours(capture) == pytest.approx(np.array([(red, 100, 0) for red in (20, 40, 80, 160)]), abs=5)
    assert len(launches()) == 1 + 4
    assert "exposuretimerange=100000 100000 gainrange=1 1 ispdigitalgainrange=1 1" in launches()[1]


def test_an_exposure_too_short_for_argus_does_not_become_automatic(launches):
    with driver_with(exposures_us=(10, 20, 400)) as driver:
        capture = driver.capture()
    assert capture.exposures_s == (34e-6, 4e-4)
    assert colours(capture)[:, 0] == pytest.approx([12, 40], abs=5)


@pytest.mark.parametrize(
    ("mode", "size_px", "exposures_us"),
    [
        (SensorMode(0, 3280, 2464), (1276, 960), (34, 358_733)),
        (SensorMode(0, 3840, 2160, shortest_ns=58_500, longest_ns=33_000_000), (1708, 960), (59, 33_000)),
        (SensorMode(0, 1280, 720), (1280, 720), (34, 358_733)),
    ],
)
def test_size_and_exposures_follow_the_mode(mode, size_px, exposures_us):
    plan = make_plan(ArgusCamera(exposures_us=(1, 500_000), frames_per_s=2), [mode])
    assert (plan.size_px, plan.exposures_us) == (size_px, exposures_us)


def test_no_exposure_is_longer_than_a_frame():
    assert make_plan(ArgusCamera(exposures_us=(200_000,)), []).exposures_us == (100_000,)


def test_a_mode_that_the_sensor_lacks_gets_the_list(launches):
    with driver_with(sensor_mode=3) as driver, pytest.raises(SunaheadError, match=r"2 \(4032 x 3040\)"):
        driver.capture()


@pytest.mark.parametrize("exposures_us", [(), (400,)])
def test_a_single_exposure_in_a_given_mode_needs_one_stream_only(launches, exposures_us):
    with driver_with(exposures_us=exposures_us, sensor_mode=1) as driver:
        assert [colours(driver.capture())[0, 1] for _ in range(3)] == pytest.approx([50] * 3, abs=5)
    assert len(launches()) == 1


def test_an_idle_stream_ends_by_itself_and_is_not_killed(launches, monkeypatch):
    monkeypatch.setattr(argus, "GOODBYE_S", 20)
    with driver_with(exposures_us=(), sensor_mode=0) as driver:
        driver.capture()
        stream = driver._stream
        wait_until(lambda: stream._frames.peek(1))  # the next frame is stuck half-way into the pipe
    assert stream._process.returncode in (0, 130)  # GStreamer's own two ways to end at an interrupt


def test_frames_that_lack_their_exposure_are_caught(launches, monkeypatch):
    monkeypatch.setenv("GST_LAUNCH_IGNORES_EXPOSURE", "yes")
    with driver_with(exposures_us=(100, 400)) as driver, pytest.raises(BadPicture, match="settle_frames"):
        driver.capture()


def test_a_machine_without_gstreamer_is_told_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with driver_with() as driver, pytest.raises(SunaheadError, match="is not installed"):
        driver.capture()


def test_three_failures_in_a_row_ask_for_a_restart_of_the_daemon(launches, tmp_path, monkeypatch):
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path))
    with closing(open_camera(site_with(camera={"argus": {"sensor_id": 1}, "timeout_s": 45}))) as camera:
        for minute in range(3):
            assert not (tmp_path / "camera-stuck").exists()
            assert camera.poll(at(60 * minute)) == []
            assert "No cameras available" in only_fault(camera).message
    assert (tmp_path / "camera-stuck").exists()
