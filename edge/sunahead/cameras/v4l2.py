"""A USB (UVC) camera through OpenCV's V4L2 back end, which passes control values on unscaled."""

import cv2
import numpy as np

from sunahead.cameras.pictures import BadPicture, Capture, checked_bracket, shrink
from sunahead.config.camera import UsbCamera
from sunahead.errors import SunaheadError

MANUAL, APERTURE_PRIORITY = 1, 3  # values of V4L2_CID_EXPOSURE_AUTO; the second is UVC's automatic mode
EXPOSURE_STEP_US = 100  # the unit of V4L2_CID_EXPOSURE_ABSOLUTE
DAYLIGHT_K = 5500
LARGEST_PX = (8192, 8192)  # V4L2 answers with the nearest size that the camera has


class UsbDriver:
    def __init__(self, settings: UsbCamera) -> None:
        self._settings = settings
        self._device: cv2.VideoCapture | None = None

    def capture(self) -> Capture:
        device = self._device = self._device or self._open()
        if not self._settings.exposures_us:
            return Capture((self._picture(device),))
        pictures: dict[float, np.ndarray] = {}
        for wanted_us in self._settings.exposures_us:
            accepted = device.set(cv2.CAP_PROP_EXPOSURE, max(round(wanted_us / EXPOSURE_STEP_US), 1))
            steps = device.get(cv2.CAP_PROP_EXPOSURE)  # the driver clamps it to the camera's range
            if not accepted or steps <= 0:
                raise BadPicture(
                    f"{self._settings.device} refuses an exposure of {wanted_us} microseconds. Choose "
                    "camera.v4l2.exposures_us within the range in `v4l2-ctl --list-ctrls`, or set it to []."
                )
            pictures[steps * EXPOSURE_STEP_US / 1e6] = self._picture(device)
        return checked_bracket(list(pictures.values()), list(pictures), "camera.v4l2")

    def close(self) -> None:
        if device := self._device:
            self._device = None
            device.release()

    def _open(self) -> cv2.VideoCapture:
        settings = self._settings
        device = cv2.VideoCapture(str(settings.device), cv2.CAP_V4L2)
        if not device.isOpened():
            raise SunaheadError(
                f"Cannot open {settings.device}. Check the cable, that `v4l2-ctl --list-devices` shows it, "
                "that this user is in the group video, and that no other program uses it."
            )
        width, height = settings.size_px or LARGEST_PX
        # Uncompressed, USB 2 carries a large picture only once or twice a second.
        device.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*"MJPG"))
        device.set(cv2.CAP_PROP_FRAME_WIDTH, width)
        device.set(cv2.CAP_PROP_FRAME_HEIGHT, height)
        device.set(cv2.CAP_PROP_BUFFERSIZE, 1)  # a queued frame would be as old as the last capture
        device.set(cv2.CAP_PROP_AUTO_WB, 0)
        device.set(cv2.CAP_PROP_WB_TEMPERATURE, DAYLIGHT_K)
        device.set(cv2.CAP_PROP_AUTO_EXPOSURE, MANUAL if settings.exposures_us else APERTURE_PRIORITY)
        return device

    def _picture(self, device: cv2.VideoCapture) -> np.ndarray:
        # One more than asked for: the queued frame, which is old whatever the exposure.
        if all(device.grab() for _ in range(self._settings.settle_frames + 1)):
            ok, image = device.read()
            if ok:
                return shrink(cv2.cvtColor(image, cv2.COLOR_BGR2RGB))
        raise SunaheadError(
            f"{self._settings.device} sends no frames. Check the cable, and stop other programs that use it."
        )
