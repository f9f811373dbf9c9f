"""Against a stand-in for picamera2 that has the documented lag, line time and buffer count."""

import sys
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest

from sunahead.cameras.pictures import BadPicture
from sunahead.cameras.raspberry_pi import PiDriver
from sunahead.config.camera import PiCamera
from sunahead.errors import SunaheadError

LINE_US, SHORTEST_US = 19, 114
DEFAULT_GAINS, DAYLIGHT_GAINS = (2.4, 2.2), (3.1, 1.5)  # at 4000 and 5500 K
MODES = [
    {"size": size, "bit_depth": bits, "crop_limits": crop}
    for bits in (8, 10)
    for size, crop in [
        ((640, 480), (1000, 752, 1280, 960)),
        ((1640, 1232), (0, 0, 3280, 2464)),
        ((1920, 1080), (680, 692, 1920, 1080)),
        ((3280, 2464), (0, 0, 3280, 2464)),
    ]
]


class Picamera2:
    sensor_resolution = (128, 96)
    sensor_modes = MODES
    obeys, light, newer_controls = True, 1, ()

    def __init__(self, camera_num=0):
        [self][camera_num]  # an absent camera raises IndexError
        Picamera2.latest, self.held, self.closed = self, 0, False
        self.camera_controls = {"ExposureTime": (SHORTEST_US, 600_000, None)} | dict.fromkeys(
            self.newer_controls
        )
        self.gains = np.array(DEFAULT_GAINS)

    def create_still_configuration(self, main, buffer_count=1, controls=None, sensor=None):
        return {"main": main, "buffer_count": buffer_count, "controls": controls or {}, "sensor": sensor}

    def configure(self, config):
        self.config, self.controls = config, dict(config["controls"])

    def start(self):
        self.in_flight = deque([self.controls] * (self.config["buffer_count"] + 4))

    def set_controls(self, controls):
        self.controls = self.controls | controls if self.obeys else self.controls

    def capture_request(self):
        assert self.held < self.config["buffer_count"], "the real one would wait for ever"
        self.held += 1
        self.in_flight.append(self.controls)
        controls = self.in_flight.popleft()
        exposure_us = max(controls.get("ExposureTime", 900) // LINE_US * LINE_US, SHORTEST_US)
        metadata = {"ExposureTime": exposure_us, "AnalogueGain": 1.0, "DigitalGain": 1.25}
        level = min(int(self.light * exposure_us) // 30, 255)
        if 32 < level < 255:  # black and clipped zones tell libcamera nothing of the colours
            self.gains += 0.05 * (DAYLIGHT_GAINS - self.gains)
        metadata["ColourGains"] = controls.get("ColourGains", tuple(self.gains))
        rgb = np.full((*self.config["main"]["size"][::-1], 3), (level, 0, 255), np.uint8)
        array = rgb if self.config["main"]["format"] == "BGR888" else rgb[..., ::-1]
        return SimpleNamespace(
            get_metadata=lambda: metadata, make_array=lambda _: array, release=self._release
        )

    def capture_metadata(self):
        request = self.capture_request()
        request.release()
        return request.get_metadata()

    def _release(self):
        self.held -= 1

    def close(self):
        self.closed = True


@pytest.fixture(autouse=True)
def picamera2(monkeypatch):
    monkeypatch.setitem(sys.modules, "picamera2", SimpleNamespace(Picamera2=Picamera2))


def test_each_picture_has_the_exposure_that_its_own_metadata_reports():
    driver = PiDriver(PiCamera())
    for _ in range(2):
        capture = driver.capture()
        assert capture.exposures_s == pytest.approx(np.array([114, 399, 1596, 6384]) * 1.25e-6)
        assert [tuple(image[0, 0]) for image in capture.images] == [(red, 0, 255) for red in (3, 13, 53, 212)]
    assert capture.images[0].shape == (48, 64, 3)
    assert Picamera2.latest.held == 0
    driver.close()
    assert Picamera2.latest.closed


def test_exposures_below_the_sensors_shortest_become_one():
    assert len(PiDriver(PiCamera(exposures_us=(10, 40, 1000))).capture().images) == 2


def test_given_colour_gains_are_kept():
    PiDriver(PiCamera(colour_gains=(2.0, 2.0))).capture()
    assert Picamera2.latest.controls["ColourGains"] == (2.0, 2.0)


def test_white_balance_is_fixed_at_daylight_where_libcamera_takes_a_temperature(monkeypatch):
    monkeypatch.setattr(Picamera2, "newer_controls", ["ColourTemperature"])
    PiDriver(PiCamera()).capture()
    controls = Picamera2.latest.controls
    assert (controls["AwbEnable"], controls["ColourTemperature"]) == (False, 5500)
    assert "ColourGains" not in controls


@pytest.mark.parametrize("daylight", [1, 10], ids=["longest exposure lit", "longest exposure clipped"])
def test_elsewhere_it_is_locked_by_day_and_not_before_dawn(monkeypatch, daylight):
    driver = PiDriver(PiCamera())
    monkeypatch.setattr(Picamera2, "light", 0.01)
    driver.capture()
    assert "ColourGains" not in Picamera2.latest.controls
    monkeypatch.setattr(Picamera2, "light", daylight)
    driver.capture()
    assert Picamera2.latest.controls["ColourGains"] == pytest.approx(DAYLIGHT_GAINS, rel=0.02)


@pytest.mark.parametrize(("size_px", "mode_px"), [((640, 480), (1640, 1232)), ((1920, 1440), (3280, 2464))])
def test_a_small_picture_still_shows_the_whole_sensor(size_px, mode_px):
    PiDriver(PiCamera(size_px=size_px, exposures_us=(), colour_gains=(2, 2))).capture()
    assert Picamera2.latest.config["sensor"] == {"output_size": mode_px, "bit_depth": 10}


def test_without_a_bracket_the_camera_exposes_by_itself():
    assert len(PiDriver(PiCamera(exposures_us=())).capture().images) == 1
    assert "ExposureTime" not in Picamera2.latest.controls


def test_a_camera_that_ignores_its_controls_is_given_up_on(monkeypatch):
    monkeypatch.setattr(Picamera2, "obeys", False)
    with pytest.raises(BadPicture, match="Asked for 400 microseconds, the camera stayed at 114"):
        PiDriver(PiCamera()).capture()
    assert Picamera2.latest.held == 0


def test_an_absent_camera_or_library_names_its_remedy(monkeypatch):
    with pytest.raises(SunaheadError, match="ribbon cable"):
        PiDriver(PiCamera(number=1)).capture()
    monkeypatch.setitem(sys.modules, "picamera2", None)
    with pytest.raises(SunaheadError, match=r"Jetson's own camera port needs camera\.argus"):
        PiDriver(PiCamera()).capture()
