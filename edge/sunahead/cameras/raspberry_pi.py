"""A Raspberry Pi's camera through picamera2, with each exposure checked against its frame's metadata."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sunahead.cameras.pictures import CLIPPED, BadPicture, Capture, middle, shrink
from sunahead.config.camera import PiCamera
from sunahead.errors import SunaheadError

BUFFERS = 4
# A new control lands BUFFERS + 3 or 4 frames later, and only the metadata tells when.
MAX_FRAMES_FOR_A_CHANGE = 30
DAYLIGHT_K = 5500
# libcamera looks at the colours every 10 frames, and moves its gains 5 % of the way with each frame.
WHITE_BALANCE_FRAMES = 70
DIM = 64  # the 8-bit level of 5 % of white; in the dark, libcamera keeps its default of 4000 K
WHOLE_VIEW = 0.98  # of the widest mode's area: binning may trim a few lines
# Sensors expose in whole lines, so the time they report is only near the time asked for.
TOLERANCE, LINE_US = 0.05, 40
DAYLIGHT = 5  # libcamera.controls.AwbModeEnum.Daylight
FRAME_DURATION_LIMITS_US = (50_000, 600_000)  # at most 20 frames a second, which keeps the board cool


class PiDriver:
    """The camera runs on between captures, since starting it is slow."""

    def __init__(self, settings: PiCamera) -> None:
        self._settings = settings
        self._camera: Any = None
        self._colours_fixed = False

    def capture(self) -> Capture:
        if self._camera is None:
            self._open()
        shortest, longest = self._camera.camera_controls["ExposureTime"][:2]
        targets_us = sorted({min(max(each, shortest, 1), longest) for each in self._settings.exposures_us})
        images, exposures_s = zip(*map(self._expose, targets_us or [None]), strict=True)
        if not self._colours_fixed and self._fix_colours(images, targets_us or [None]):
            return self.capture()
        return Capture(images, exposures_s if targets_us else None)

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
        # A white balance that followed the clouds would hide them.
        if settings.colour_gains:
            controls["ColourGains"] = settings.colour_gains
        elif "ColourTemperature" in camera.camera_controls:
            controls |= {"AwbEnable": False, "ColourTemperature": DAYLIGHT_K}
        self._colours_fixed = "ColourGains" in controls or "ColourTemperature" in controls
        size = settings.size_px or tuple(side // 2 for side in camera.sensor_resolution)
        # Despite its name, BGR888 has its bytes in the order red, green, blue.
        main = {"size": size, "format": "BGR888"}
        sensor = _uncropped_mode(camera.sensor_modes, size)
        camera.configure(
            camera.create_still_configuration(
                main=main, sensor=sensor, buffer_count=BUFFERS, controls=controls
            )
        )
        camera.start()

    def _fix_colours(self, images: Sequence[np.ndarray], targets_us: Sequence[int | None]) -> bool:
        """For a libcamera that takes no colour temperature: keep the gains that it finds in a lit sky."""
        levels = np.array([np.median(middle(image)[::4, ::4]) for image in images])
        lit = np.flatnonzero((levels >= DIM) & (levels < CLIPPED))
        if not lit.size:
            return False
        self._expose(targets_us[lit[0]])
        for _ in range(WHITE_BALANCE_FRAMES):
            metadata = self._camera.capture_metadata()
        if "ColourGains" in metadata:  # a monochrome sensor has none
            self._camera.set_controls({"ColourGains": metadata["ColourGains"]})
        self._colours_fixed = True
        return True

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


def _uncropped_mode(modes: Sequence[dict[str, Any]], size_px: Sequence[int]) -> dict[str, Any]:
    """Return the smallest sensor mode that sees the whole field and has `size_px` pixels, or comes nearest.

    Left alone, picamera2 takes the mode nearest in size, and small modes are often crops of the centre.
    """

    def view(mode: dict[str, Any]) -> int:
        return mode["crop_limits"][2] * mode["crop_limits"][3]

    if not (raw := [mode for mode in modes if "crop_limits" in mode]):  # a USB camera has no such modes
        return {}
    whole = [mode for mode in raw if view(mode) >= WHOLE_VIEW * max(map(view, raw))]
    whole.sort(key=lambda mode: (mode["size"], -mode["bit_depth"]))
    mode = next((mode for mode in whole if mode["size"][0] >= size_px[0]), whole[-1])
    return {"output_size": mode["size"], "bit_depth": mode["bit_depth"]}
