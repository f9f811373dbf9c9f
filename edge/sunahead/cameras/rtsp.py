"""One picture from an RTSP stream, through OpenCV's FFmpeg."""

import os
from urllib.parse import quote

import cv2

from sunahead.cameras.pictures import Capture
from sunahead.config.camera import RtspCamera
from sunahead.errors import SunaheadError


class RtspDriver:
    """The stream is opened for each picture: decoding it all day would keep a core busy."""

    def __init__(self, settings: RtspCamera, password: str, timeout_s: float) -> None:
        password = quote(password, safe="")
        login = f"{quote(settings.username, safe='')}:{password}@" if settings.username else ""
        self._url = settings.url.replace("{password}", password).replace("://", f"://{login}", 1)
        self._name = f"The camera at {settings.where}"
        self._timeout_ms = round(timeout_s * 800)  # to name the cause before the process is killed

    def capture(self) -> Capture:
        # Over UDP a lost packet smears the picture. OpenCV takes FFmpeg's options only this way.
        os.environ["OPENCV_FFMPEG_CAPTURE_OPTIONS"] = "rtsp_transport;tcp"
        limits = [
            cv2.CAP_PROP_OPEN_TIMEOUT_MSEC,
            self._timeout_ms,
            cv2.CAP_PROP_READ_TIMEOUT_MSEC,
            self._timeout_ms,
        ]
        stream = cv2.VideoCapture(self._url, cv2.CAP_FFMPEG, limits)
        try:
            if not stream.isOpened():
                raise SunaheadError(
                    f"{self._name} opens no stream. Check camera.rtsp.url, username and password."
                )
            # A stream joined between two key frames decodes to grey smears until the next one.
            while stream.grab():
                if stream.get(cv2.CAP_PROP_FRAME_TYPE) == ord("I") and (picture := stream.retrieve())[0]:
                    return Capture((cv2.cvtColor(picture[1], cv2.COLOR_BGR2RGB),))
            raise SunaheadError(f"{self._name} sent no key frame. Shorten its key-frame interval.")
        finally:
            stream.release()

    def close(self) -> None:
        """No stream outlives a capture."""
