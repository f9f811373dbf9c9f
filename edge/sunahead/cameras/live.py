"""A camera that this device drives. Drivers hang, so each runs in a process that can be killed."""

import io
import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from sunahead.cameras.pictures import FROZEN, BadPicture, Capture, Repeats
from sunahead.config.camera import ArgusCamera, CameraSettings, LiveSource, NetworkCamera
from sunahead.config.secret import redact
from sunahead.errors import SunaheadError
from sunahead.faults import Faults, Kind
from sunahead.observations import Frame, to_seconds
from sunahead.pacing import Pace

START_S = 30  # for Python to start and import OpenCV on a small, busy board
GOODBYE_S = 4
FAILURES_BEFORE_RESTART = 3
REFRESH_S = 55  # many IP cameras renew their snapshot only once a minute


class LiveCamera:
    """Frames are stamped with this device's clock, at the start of the capture."""

    def __init__(self, settings: CameraSettings, source: LiveSource) -> None:
        self.faults = Faults()
        self._source, self._timeout_s = source, settings.timeout_s
        self._password = (
            source.password.read() if isinstance(source, NetworkCamera) and source.password else ""
        )
        self.longest_s = START_S + settings.timeout_s + 2 * GOODBYE_S  # that one capture can take
        # The last capture before a forecast should be fresh, and yet be done in time.
        self._pace = Pace(settings.interval_s, early_s=min(settings.timeout_s, settings.interval_s / 3))
        self._repeats = Repeats()
        self._worker: Worker | None = None
        self._failures = 0
        self._fresh_s = -math.inf  # when the latest new picture came

    def poll(self, now: datetime) -> list[Frame]:
        return self.capture(now, refresh_s=REFRESH_S) if self._pace.due(now) else []

    def capture(self, now: datetime, refresh_s: float = 0) -> list[Frame]:
        """Return one frame, whether or not one is due, or none after a fault.

        The same picture again is passed over, and is a fault once it is `refresh_s` old.
        """
        try:
            capture = self._ask_worker()
        except SunaheadError as error:
            return self._fail("rejected" if isinstance(error, BadPicture) else "unreachable", str(error))
        if self._repeats.seen_before(capture.images):
            return [] if abs(to_seconds(now) - self._fresh_s) < refresh_s else self._fail("frozen", FROZEN)
        self._failures, self._fresh_s = 0, to_seconds(now)
        return [Frame(now, capture.images, capture.exposures_s)]

    def close(self) -> None:
        if worker := self._worker:
            self._worker = None
            worker.stop()

    def _ask_worker(self) -> Capture:
        try:
            if self._worker is None:
                self._worker = Worker()
                self._worker.ask((self._source, self._password, self._timeout_s), START_S)
            answer = self._worker.ask("capture", self._timeout_s)
        except TimeoutError:
            self.close()
            raise SunaheadError(
                f"The camera gave no picture within {self._timeout_s:g} s. "
                "Check its power and cable, or raise camera.timeout_s."
            ) from None
        except (OSError, EOFError, pickle.UnpicklingError):
            self.close()
            raise SunaheadError(
                "The capture process ended without a picture. Check the camera's driver and the free memory."
            ) from None
        if isinstance(answer, SunaheadError):
            raise answer
        return answer

    def _fail(self, kind: Kind, message: str) -> list[Frame]:
        self.faults.add(kind, redact(message))
        self._failures += 1
        if self._failures % FAILURES_BEFORE_RESTART == 0:
            self.close()
            if isinstance(self._source, ArgusCamera) and kind != "rejected":
                _ask_for_daemon_restart()
        return []


class Worker:
    """The capture process, and whatever it starts in turn. See sunahead.cameras.worker."""

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "sunahead.cameras.worker"],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,  # FFmpeg prints addresses, passwords included
                env={name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"},
                cwd="/",  # `python -m` imports from the folder it starts in
                start_new_session=True,
            )

    def ask(self, request: object, timeout_s: float) -> Any:
        """Return the answer. Raises TimeoutError at the deadline and EOFError if the process has ended."""
        deadline = time.monotonic() + timeout_s
        self._socket.settimeout(timeout_s)
        self._socket.sendall(pickle.dumps(request))
        size = int.from_bytes(self._receive(8, deadline).getvalue(), "big")
        return pickle.load(self._receive(size, deadline))

    def stop(self) -> None:
        """Let the driver release the camera, as Argus needs it to, then kill what is left."""
        with suppress(OSError):
            self._process.terminate()
            self._socket.settimeout(GOODBYE_S)
            while self._socket.recv(2**20):
                pass
        self._socket.close()
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):  # a process stuck inside the kernel outlives even this
            self._process.wait(GOODBYE_S)

    def _receive(self, size: int, deadline: float) -> io.BytesIO:
        content = io.BytesIO()
        while content.tell() < size:
            self._socket.settimeout(max(deadline - time.monotonic(), 1e-3))
            if not content.write(self._socket.recv(min(size - content.tell(), 2**20))):
                raise EOFError
        content.seek(0)
        return content


def _ask_for_daemon_restart() -> None:
    """The service may not restart nvargus-daemon. sunahead-camera-recovery.path watches for this file."""
    if folder := os.environ.get("RUNTIME_DIRECTORY"):
        with suppress(OSError):
            (Path(folder) / "camera-stuck").touch()
