import shutil
import subprocess

import numpy as np
import pytest

from sunahead.cameras.rtsp import RtspDriver
from sunahead.config.camera import RtspCamera
from sunahead.errors import SunaheadError
from support.cameras import sky_picture
from support.rtsp import RtspCamera as Server

LOGIN = ("viewer", "p@ss/word")


@pytest.fixture(scope="module")
def server():
    """Joined in mid-stream: the first key frame, which shows another sky, has been missed."""
    if not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg to make a stream")
    frames = b"".join(sky_picture(int(number >= 20)).tobytes() for number in range(80))
    command = "ffmpeg -f rawvideo -pix_fmt rgb24 -s 64x64 -i - -c:v libx264 -g 20 -bf 0 -f mpegts -"
    stream = subprocess.run(command.split(), input=frames, capture_output=True, check=True).stdout
    with Server(stream[188 * 16 :], LOGIN) as server:
        yield server


def capture(server, password):
    settings = RtspCamera(url=server.url, username=LOGIN[0], password={"env": "UNREAD"})
    return RtspDriver(settings, password, 45).capture()


def test_a_whole_picture_is_taken_over_tcp(server):
    (picture,) = capture(server, LOGIN[1]).images
    assert np.abs(picture.astype(int) - sky_picture(1)).mean() < 4


def test_a_wrong_password_is_reported_without_being_shown(server):
    with pytest.raises(SunaheadError, match="opens no stream") as error:
        capture(server, "wrong")
    assert "wrong" not in str(error.value)
