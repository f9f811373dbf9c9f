"""A Raspberry Pi's camera through picamera2, with each exposure checked against its frame's metadata."""

from typing import Any

import numpy as np

from sunahead.cameras.pictures import BadPicture, Capture, shrink
from sunahead.config.camera import PiCamera
from sunahead.errors import SunaheadError

BUFFERS = 4
# A new control lands BUFFERS + 3 or 4 frames later, and only the metadata tells when.
MAX_FRAMES_FOR_A_CHANGE = 30
WHITE_BALANCE_FRAMES = 10
# Sensors expose in whole lines, so the time they report is only near the time asked for.
TOLERANCE, LINE_US = 0.05, 40
DAYLIGHT = 5  # libcamera.controls.AwbModeEnum.Daylight
FRAME_DURATION_LIMITS_US = (50_000, 600_000)  # at most 20 frames a second, which keeps the board cool


class PiDriver:
    """The camera runs on between captures, since starting it is slow."""

    def __init__(self, settings: PiCamera) -> None:
        self._settings = settings
        self._camera: Any = None

    def capture(self) -> Capture:
        if self._camera is None:
            self._open()
        if not self._settings.exposures_us:
            return Capture((self._expose(None)[0],))
        shortest, longest = self._camera.camera_controls["ExposureTime"][:2]
        targets_us = {min(max(wanted, shortest, 1), longest) for wanted in self._settings.exposures_us}
        images, exposures_s = zip(*map(self._expose, sorted(targets_us)), strict=True)
        return Capture(images, exposures_s)

    def close(self) -> None:
        if camera := self._camera:
            self._camera = None
            camera.close()

    def _open(self) -> None:
        settings = self._settings
        try:
            from picamera2 import Picamera2
        except (ImportError, ValueError) as error:  # ValueError: its parts were built for another numpy
            raise SunaheadError(
                f"picamera2 cannot be loaded ({error}). On a Raspberry Pi, run firmware_config/install.sh; "
                "a Jetson's own camera port needs camera.argus."
            ) from None
        try:
            camera = self._camera = Picamera2(settings.number)
        except (IndexError, RuntimeError):
            raise SunaheadError(
                f"Camera {settings.number} is absent or in use. Check the ribbon cable with "
                "`rpicam-hello --list-cameras`, and stop other programs that use the camera."
            ) from None
        controls: dict[str, Any] = {"FrameDurationLimits": FRAME_DURATION_LIMITS_US, "AwbMode": DAYLIGHT}
        if settings.exposures_us:
            controls |= {"AnalogueGain": 1.0, "ExposureTime": settings.exposures_us[0]}
        if settings.colour_gains:
            controls["ColourGains"] = settings.colour_gains
        size = settings.size_px or tuple(side // 2 for side in camera.sensor_resolution)
        # Despite its name, BGR888 has its bytes in the order red, green, blue.
        main = {"size": size, "format": "BGR888"}
        camera.configure(
            camera.create_still_configuration(main=main, buffer_count=BUFFERS, controls=controls)
        )
        camera.start()
        for _ in range(WHITE_BALANCE_FRAMES):
            metadata = camera.capture_metadata()
        if "ColourGains" in metadata:  # a white balance that follows the clouds would hide them
            camera.set_controls({"ColourGains": settings.colour_gains or metadata["ColourGains"]})

    def _expose(self, target_us: int | None) -> tuple[np.ndarray, float]:
        """Return a picture, and its exposure time times its gains as the camera reports them."""
        if target_us is not None:
            self._camera.set_controls({"ExposureTime": target_us})
        for _ in range(MAX_FRAMES_FOR_A_CHANGE):
            request = self._camera.capture_request()
            try:
                metadata = request.get_metadata()
                actual_us = metadata["ExposureTime"]
                if target_us is None or abs(actual_us - target_us) <= max(TOLERANCE * target_us, LINE_US):
                    gain = metadata["AnalogueGain"] * metadata.get("DigitalGain", 1.0)
                    return shrink(request.make_array("main")), actual_us * gain / 1e6
            finally:
                request.release()
        raise BadPicture(
            f"Asked for {target_us} microseconds, the camera stayed at {actual_us}. "
            "Choose camera.picamera2.exposures_us within its range."
        )
