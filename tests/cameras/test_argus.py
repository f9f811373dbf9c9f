"""Against a stand-in for gst-launch-1.0 that chatters on standard output and starts with unsettled frames."""

import sys
from contextlib import closing

import pytest

from sunahead.cameras import open_camera
from sunahead.cameras.argus import ArgusDriver
from sunahead.cameras.pictures import BadPicture
from sunahead.config.camera import ArgusCamera
from sunahead.errors import SunaheadError
from support.devices import at, only_fault, site_with

GST_LAUNCH = """
import itertools, os, re, sys
line = " ".join(sys.argv[1:])
with open(sys.argv[0] + ".log", "a") as log:
    print(line, file=log)
print("GST_ARGUS: Creating output stream", flush=True)
if "sensor-id=0" not in line:
    sys.exit("Error generated. gstnvarguscamerasrc.cpp, execute:751 No cameras available")
width, height, fd = (int(re.search(key + r"=(\\d+)", line)[1]) for key in ("width", "height", " fd"))
exposure = re.search(r"exposuretimerange=(\\d+) \\1", line)
level = min(round((int(exposure[1]) / 250) ** 0.5), 255) if exposure else 99
with os.fdopen(fd, "wb") as frames:
    for number in itertools.count():
        frames.write(bytes([level if number >= 6 else 128, 0, 0, 255]) * width * height)
"""


@pytest.fixture
def launches(tmp_path, monkeypatch):
    program = tmp_path / "gst-launch-1.0"
    program.write_text(f"#!{sys.executable} -IS\n{GST_LAUNCH}")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    return lambda: (tmp_path / "gst-launch-1.0.log").read_text().splitlines()


def driver_with(**settings):
    return closing(ArgusDriver(ArgusCamera(size_px=(96, 64), **settings)))


def test_a_bracket_starts_one_stream_for_each_exposure_in_nanoseconds(launches):
    with driver_with() as driver:
        capture = driver.capture()
    assert capture.exposures_s == (1e-4, 4e-4, 16e-4, 64e-4)
    assert [tuple(image[63, 95]) for image in capture.images] == [(red, 0, 0) for red in (20, 40, 80, 160)]
    assert len(launches()) == 4
    assert "exposuretimerange=100000 100000 gainrange=1 1 ispdigitalgainrange=1 1" in launches()[0]


@pytest.mark.parametrize("exposures_us", [(), (400,)])
def test_a_single_exposure_keeps_its_stream_open(launches, exposures_us):
    with driver_with(exposures_us=exposures_us) as driver:
        assert [len(driver.capture().images) for _ in range(3)] == [1, 1, 1]
    assert len(launches()) == 1


def test_frames_taken_before_the_exposure_settles_are_caught(launches):
    with driver_with(settle_frames=0) as driver, pytest.raises(BadPicture, match="settle_frames"):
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
