"""Against a stand-in for OpenCV's V4L2 capture of a UVC camera whose controls act a few frames late."""

from collections import deque

import cv2
import numpy as np
import pytest

from sunahead.cameras.pictures import BadPicture
from sunahead.cameras.v4l2 import UsbDriver
from sunahead.config.camera import UsbCamera
from sunahead.errors import SunaheadError


class Uvc:
    lag, range, plugged_in = 5, (1, 5000), True

    def __init__(self, _device, api):
        assert api == cv2.CAP_V4L2
        Uvc.latest, self.controls = self, {cv2.CAP_PROP_AUTO_EXPOSURE: 3, cv2.CAP_PROP_EXPOSURE: 40}
        self.in_flight = deque([40] * self.lag)

    def isOpened(self):
        return True

    def set(self, control, value):
        if control == cv2.CAP_PROP_EXPOSURE:
            if self.controls[cv2.CAP_PROP_AUTO_EXPOSURE] != 1:
                return False
            value = np.clip(value, *self.range)
        self.controls[control] = value
        return True

    def get(self, control):
        return float(self.controls[control])

    def grab(self):
        self.in_flight.append(self.controls[cv2.CAP_PROP_EXPOSURE])
        self.exposure = self.in_flight.popleft()
        return self.plugged_in

    def read(self):
        return self.grab(), np.full((48, 64, 3), (min(20 * self.exposure**0.5, 255), 10, 0), np.uint8)

    def release(self):
        pass


@pytest.fixture
def uvc(monkeypatch):
    monkeypatch.setattr(cv2, "VideoCapture", Uvc)
    return lambda name, value: monkeypatch.setattr(Uvc, name, value)


def test_a_bracket_is_taken_in_steps_of_100_microseconds_with_fixed_white_balance(uvc):
    capture = UsbDriver(UsbCamera(exposures_us=(30, 420, 1600))).capture()
    assert capture.exposures_s == pytest.approx((1e-4, 4e-4, 16e-4))
    assert [tuple(image[0, 0]) for image in capture.images] == [(0, 10, 20), (0, 10, 40), (0, 10, 80)]
    assert Uvc.latest.controls[cv2.CAP_PROP_AUTO_WB] == 0


def test_exposures_are_reported_as_the_driver_clamped_them(uvc):
    uvc("range", (5, 50))
    assert UsbDriver(UsbCamera()).capture().exposures_s == pytest.approx((5e-4, 16e-4, 50e-4))


def test_a_camera_slower_than_settle_frames_is_caught(uvc):
    uvc("lag", 14)
    with pytest.raises(BadPicture, match=r"Raise camera\.v4l2\.settle_frames"):
        UsbDriver(UsbCamera()).capture()
    assert len(UsbDriver(UsbCamera(settle_frames=14)).capture().images) == 4


def test_without_a_bracket_the_camera_exposes_by_itself(uvc):
    assert UsbDriver(UsbCamera(exposures_us=())).capture().exposures_s is None
    assert Uvc.latest.controls[cv2.CAP_PROP_AUTO_EXPOSURE] == 3


def test_an_unplugged_camera_is_reported(uvc):
    uvc("plugged_in", False)
    with pytest.raises(SunaheadError, match="sends no frames"):
        UsbDriver(UsbCamera()).capture()


def test_opencv_itself_reports_an_absent_device(tmp_path):
    with pytest.raises(SunaheadError, match="Cannot open"):
        UsbDriver(UsbCamera(device=tmp_path / "video0")).capture()
