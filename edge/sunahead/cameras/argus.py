"""A Jetson's CSI camera through the system's GStreamer, which OpenCV's wheels are built without."""

import os
import select
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from typing import Any

import cv2
import numpy as np

from sunahead.cameras.argus_modes import Plan, SensorMode, make_plan, parse_modes
from sunahead.cameras.pictures import Capture, checked_bracket, shrink
from sunahead.config.camera import ArgusCamera
from sunahead.errors import SunaheadError

DAYLIGHT = 5  # nvarguscamerasrc's wbmode
WAITING_FRAMES = 2  # one in the queue and one half-way into the pipe, both as old as the last capture
GOODBYE_S = 3  # less than the capture process itself is given


class ArgusDriver:
    """Argus takes a new exposure reliably only at the start of a stream, so a bracket restarts it.

    With one exposure, or automatic exposure, the stream stays open. Some sensor drivers need that.
    """

    def __init__(self, settings: ArgusCamera) -> None:
        self._settings = settings
        self._plan: Plan | None = None
        self._stream: Stream | None = None

    def capture(self) -> Capture:
        plan = self._plan = self._plan or self._make_plan()
        if not plan.exposures_us:
            return Capture((self._picture(plan, None),))
        images = [self._picture(plan, exposure_us) for exposure_us in plan.exposures_us]
        if len(images) > 1:
            self.close()  # the next bracket starts at another exposure, so the sensor may rest
        return checked_bracket(images, [each / 1e6 for each in plan.exposures_us], "camera.argus")

    def close(self) -> None:
        if stream := self._stream:
            self._stream = None
            stream.close()

    def _make_plan(self) -> Plan:
        settings = self._settings
        # Asking for the modes takes a stream of its own. This is the way out for a driver that has only one.
        one_stream = settings.sensor_mode is not None and len(settings.exposures_us) <= 1
        return make_plan(settings, [] if one_stream else list_modes(settings.sensor_id))

    def _picture(self, plan: Plan, exposure_us: int | None) -> np.ndarray:
        unwanted = self._settings.settle_frames
        if self._stream and self._stream.exposure_us == exposure_us:
            unwanted += WAITING_FRAMES
        else:
            self.close()
            self._stream = Stream(self._settings.sensor_id, plan, exposure_us)
        for _ in range(unwanted):
            self._stream.read()
        return shrink(cv2.cvtColor(self._stream.read(), cv2.COLOR_RGBA2RGB))


def list_modes(sensor_id: int) -> list[SensorMode]:
    """Take one frame. Argus buffers what it prints, so the list is whole only once the program has ended."""
    elements = ["nvarguscamerasrc", f"sensor-id={sensor_id}", "num-buffers=1", "!", "fakesink"]
    process = _launch(elements, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    printed, complaint = process.communicate()
    modes = parse_modes(printed.decode(errors="replace"))
    if not modes and (process.returncode or b"Error generated" in complaint):
        raise _ended(complaint)
    return modes


def pipeline(sensor_id: int, plan: Plan, exposure_us: int | None, output_fd: int) -> list[str]:
    """Return the arguments of gst-launch-1.0. Argus prints to standard output, so frames go elsewhere."""
    source = [f"sensor-id={sensor_id}", f"sensor-mode={plan.sensor_mode}", f"wbmode={DAYLIGHT}"]
    source += ["tnr-mode=0", "ee-mode=0", "aeantibanding=0"]
    if exposure_us is not None:
        nanoseconds = exposure_us * 1000
        source += [
            f"exposuretimerange={nanoseconds} {nanoseconds}",
            "gainrange=1 1",
            "ispdigitalgainrange=1 1",
        ]
    size = "width={},height={}".format(*plan.size_px)
    return [
        *("nvarguscamerasrc", *source, "!"),
        *(f"video/x-raw(memory:NVMM),{size},format=NV12,framerate={plan.frames_per_s}/1", "!"),
        *("nvvidconv", "!", "video/x-raw,format=RGBA", "!"),
        *("queue", "leaky=downstream", "max-size-buffers=1", "!"),
        *("fdsink", f"fd={output_fd}", "sync=false"),
    ]


class Stream:
    def __init__(self, sensor_id: int, plan: Plan, exposure_us: int | None) -> None:
        self.exposure_us = exposure_us
        self._shape = (plan.size_px[1], plan.size_px[0], 4)
        reading, writing = os.pipe()
        self._frames, self._log = os.fdopen(reading, "rb"), tempfile.TemporaryFile()  # noqa: SIM115
        try:
            elements = pipeline(sensor_id, plan, exposure_us, writing)
            self._process = _launch(elements, stdout=subprocess.DEVNULL, stderr=self._log, pass_fds=[writing])
        except SunaheadError:
            self._frames.close()
            self._log.close()
            raise
        finally:
            os.close(writing)

    def read(self) -> np.ndarray:
        size = int(np.prod(self._shape))
        if len(content := self._frames.read(size)) == size:
            return np.frombuffer(content, np.uint8).reshape(self._shape)
        self._log.seek(0)
        raise _ended(self._log.read(300))

    def close(self) -> None:
        """Interrupt it first: a client that is killed can leave the camera daemon stuck."""
        self._process.send_signal(signal.SIGINT)
        deadline = time.monotonic() + GOODBYE_S
        # It cannot end while it is blocked on writing a frame, so read on until it closes the pipe.
        while (left_s := deadline - time.monotonic()) > 0:
            if select.select([self._frames], [], [], left_s)[0] and not self._frames.read1(2**20):
                break
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(max(deadline - time.monotonic(), 0))
        self._process.kill()
        self._process.wait()
        self._frames.close()
        self._log.close()


def _launch(elements: list[str], **streams: Any) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(["gst-launch-1.0", "--quiet", *elements], stdin=subprocess.DEVNULL, **streams)
    except FileNotFoundError:
        raise SunaheadError(
            "gst-launch-1.0 is not installed. On a Jetson, run firmware_config/install.sh."
        ) from None


def _ended(complaint: bytes) -> SunaheadError:
    said = " ".join(complaint[:300].decode(errors="replace").split())
    return SunaheadError(
        f"The Argus stream ended: {said!r}. Check the ribbon cable, that jetson-io has been told of the "
        "sensor, camera.argus.sensor_id and sensor_mode, and `systemctl status nvargus-daemon`."
    )
