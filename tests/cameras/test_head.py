"""A head in a process of its own, between a camera on loopback and the HTTP driver."""

import json
import re
import subprocess
import sys

import pytest

from sunahead.cameras.head import CameraHead
from sunahead.cameras.http import HttpDriver
from sunahead.config.camera import HttpCamera
from sunahead.errors import SunaheadError
from support.cameras import IpCamera, encode, sky_picture


def test_a_head_passes_on_pictures_and_faults_to_those_with_its_password(tmp_path):
    with IpCamera() as camera:
        site = {"version": 1, "site": {"name": "head", "latitude": 0, "longitude": 0}}
        (tmp_path / "site.yaml").write_text(json.dumps(site | {"camera": {"http": {"url": camera.url}}}))
        (tmp_path / "password").write_text("sécret\n")
        command = "-m sunahead camera serve --site site.yaml --port 0 --password-file password"
        with subprocess.Popen(
            [sys.executable, *command.split()], cwd=tmp_path, stderr=subprocess.PIPE
        ) as head:
            try:
                url = re.search(r"http://127\S+\.jpg", head.stderr.readline().decode())[0]
                settings = HttpCamera(url=url, username="sunahead", password={"env": "UNREAD"})
                with pytest.raises(SunaheadError, match="HTTP 401"):
                    HttpDriver(settings, "wrong", 60).capture()
                assert camera.requests == []

                jetson = HttpDriver(settings, "sécret", 60)
                for seed in range(2):
                    assert abs(jetson.capture().images[0].astype(int) - sky_picture(seed)).mean() < 3
                camera.snapshot = lambda: encode(sky_picture(1))
                with pytest.raises(SunaheadError, match=r"HTTP 503.*the same picture again"):
                    jetson.capture()
            finally:
                head.terminate()
    assert head.returncode == 0


def test_a_head_without_a_password_stays_on_loopback():
    with pytest.raises(SunaheadError, match="only with a password"):
        CameraHead(None, "0.0.0.0", 0, None)
