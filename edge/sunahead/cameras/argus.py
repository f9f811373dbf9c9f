"""A Jetson's CSI camera through the system's GStreamer, which OpenCV's wheels are built without."""

import os
import signal
import subprocess
import tempfile
from contextlib import suppress

import cv2
import numpy as np

from sunahead.cameras.pictures import Capture, checked_bracket, shrink
from sunahead.config.camera import ArgusCamera
from sunahead.errors import SunaheadError

DAYLIGHT = 5  # nvarguscamerasrc's wbmode
WAITING_FRAMES = 2  # one in the queue and one half-way into the pipe, both as old as the last capture
GOODBYE_S = 1.5


class ArgusDriver:
    """Argus takes a new exposure reliably only at the start of a stream, so a bracket restarts it.

    With one exposure, or automatic exposure, the stream stays open. Some sensor drivers need that.
    """

    def __init__(self, settings: ArgusCamera) -> None:
        self._settings = settings
        self._stream: Stream | None = None

    def capture(self) -> Capture:
        exposures_us = self._settings.exposures_us
        if not exposures_us:
            return Capture((self._picture(None),))
        images = [self._picture(exposure_us) for exposure_us in exposures_us]
        return checked_bracket(images, [exposure_us / 1e6 for exposure_us in exposures_us], "camera.argus")

    def close(self) -> None:
        if stream := self._stream:
            self._stream = None
            stream.close()

    def _picture(self, exposure_us: int | None) -> np.ndarray:
        if self._stream is None or self._stream.exposure_us != exposure_us:
            self.close()
            self._stream = Stream(self._settings, exposure_us)
        for _ in range(WAITING_FRAMES + self._settings.settle_frames):
            self._stream.read()
        return shrink(cv2.cvtColor(self._stream.read(), cv2.COLOR_RGBA2RGB))


def pipeline(settings: ArgusCamera, exposure_us: int | None, output_fd: int) -> list[str]:
    """Return the arguments of gst-launch-1.0. Argus prints to standard output, so frames go elsewhere."""
    source = [f"sensor-id={settings.sensor_id}", f"sensor-mode={settings.sensor_mode}", f"wbmode={DAYLIGHT}"]
    source += ["tnr-mode=0", "ee-mode=0", "aeantibanding=0"]
    if exposure_us is not None:
        nanoseconds = exposure_us * 1000
        source += [
            f"exposuretimerange={nanoseconds} {nanoseconds}",
            "gainrange=1 1",
            "ispdigitalgainrange=1 1",
        ]
    size = "width={},height={}".format(*settings.size_px)
    return [
        *("nvarguscamerasrc", *source, "!"),
        *(f"video/x-raw(memory:NVMM),{size},format=NV12,framerate={settings.frames_per_s}/1", "!"),
        *("nvvidconv", "!", "video/x-raw,format=RGBA", "!"),
        *("queue", "leaky=downstream", "max-size-buffers=1", "!"),
        *("fdsink", f"fd={output_fd}", "sync=false"),
    ]


class Stream:
    def __init__(self, settings: ArgusCamera, exposure_us: int | None) -> None:
        self.exposure_us = exposure_us
        self._shape = (settings.size_px[1], settings.size_px[0], 4)
        reading, writing = os.pipe()
        self._frames, self._log = os.fdopen(reading, "rb"), tempfile.TemporaryFile()  # noqa: SIM115
        try:
            self._process = subprocess.Popen(
                ["gst-launch-1.0", "--quiet", *pipeline(settings, exposure_us, writing)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=self._log,
                pass_fds=[writing],
            )
        except FileNotFoundError:
            self._frames.close()
            self._log.close()
            raise SunaheadError(
                "gst-launch-1.0 is not installed. On a Jetson, run firmware_config/install.sh."
            ) from None
        finally:
            os.close(writing)

    def read(self) -> np.ndarray:
        size = int(np.prod(self._shape))
        if len(content := self._frames.read(size)) == size:
            return np.frombuffer(content, np.uint8).reshape(self._shape)
        self._log.seek(0)
        said = " ".join(self._log.read(300).decode(errors="replace").split())
        raise SunaheadError(
            f"The Argus stream ended: {said!r}. Check the ribbon cable, camera.argus.sensor_id and "
            "sensor_mode, and `systemctl status nvargus-daemon`."
        )

    def close(self) -> None:
        """Interrupt it first: a client that is killed can leave the camera daemon stuck."""
        self._process.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(GOODBYE_S)
        self._process.kill()
        self._process.wait()
        self._frames.close()
        self._log.close()
