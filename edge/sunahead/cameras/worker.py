"""The capture process. Its standard input is a socket to the service, which alone sends it pickles.

The first request names the camera. Each later one is answered with a Capture or a SunaheadError.
"""

import pickle
import signal
import socket
import sys
from contextlib import closing
from typing import Protocol

from sunahead.cameras.pictures import BadPicture, Capture, shrink
from sunahead.config.camera import ArgusCamera, HttpCamera, LiveSource, PiCamera, RtspCamera
from sunahead.errors import SunaheadError
from sunahead.imaging.hdr import check_frame
from sunahead.observations import Frame, to_datetime


class Driver(Protocol):
    def capture(self) -> Capture:
        """Open the camera if need be and return its pictures, or raise SunaheadError."""

    def close(self) -> None:
        """Release the camera. It may be opened again."""


def make_driver(source: LiveSource, password: str, timeout_s: float) -> Driver:
    # Each is imported when chosen, so that the process carries no library it does not use.
    if isinstance(source, HttpCamera):
        from sunahead.cameras.http import HttpDriver

        return HttpDriver(source, password, timeout_s)
    if isinstance(source, RtspCamera):
        from sunahead.cameras.rtsp import RtspDriver

        return RtspDriver(source, password, timeout_s)
    if isinstance(source, PiCamera):
        from sunahead.cameras.raspberry_pi import PiDriver

        return PiDriver(source)
    if isinstance(source, ArgusCamera):
        from sunahead.cameras.argus import ArgusDriver

        return ArgusDriver(source)
    from sunahead.cameras.v4l2 import UsbDriver

    return UsbDriver(source)


def answer(driver: Driver) -> Capture | SunaheadError:
    try:
        capture = driver.capture()
    except BadPicture as error:
        return error
    except Exception as error:  # vendors' libraries raise what they like
        driver.close()
        if isinstance(error, SunaheadError):
            return error
        return SunaheadError(f"The camera's driver failed: {error!r}. Check the camera and its settings.")
    try:
        check_frame(Frame(to_datetime(0), capture.images, capture.exposures_s))
    except SunaheadError as error:
        return BadPicture(str(error))
    return Capture(tuple(map(shrink, capture.images)), capture.exposures_s)


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that the driver is closed
    service = socket.socket(fileno=0)
    requests = service.makefile("rb")

    def send(reply: object) -> None:
        content = pickle.dumps(reply)
        service.sendall(len(content).to_bytes(8, "big"))
        service.sendall(content)

    with closing(make_driver(*pickle.load(requests))) as driver:
        send("ready")
        while requests.peek(1):  # empty once the service has gone, however it ended
            pickle.load(requests)
            send(answer(driver))


if __name__ == "__main__":
    main()
