"""The capture process, driven through `open_camera` against a camera on loopback."""

import itertools
import os
import signal
import threading
from contextlib import closing

import numpy as np
import pytest

from sunahead.cameras import open_camera
from sunahead.cameras.pictures import Repeats
from sunahead.errors import SunaheadError
from support.cameras import IpCamera, encode, sky_picture
from support.devices import at, only_fault, site_with
from support.mqtt import wait_until


@pytest.fixture
def server():
    with IpCamera() as server:
        yield server


def camera_on(server, timeout_s=30, **http):
    return closing(
        open_camera(site_with(camera={"http": {"url": server.url, **http}, "timeout_s": timeout_s}))
    )


def test_four_frames_are_taken_a_minute_and_faults_pass(server, monkeypatch):
    monkeypatch.setenv("CAMERA_PASSWORD", server.login[1])
    server.auth = ("digest",)
    with camera_on(server, username="viewer", password={"env": "CAMERA_PASSWORD"}) as camera:
        frames = [frame for second in range(100) for frame in camera.poll(at(second))]
        assert [frame.time for frame in frames] == [at(second) for second in (0, *range(10, 100, 15))]

        for second, content, kind in [(150, b"rubbish", "rejected"), (210, encode(sky_picture(1)), "frozen")]:
            server.snapshot = lambda content=content: content
            assert camera.poll(at(second)) == []
            assert only_fault(camera).kind == kind
        server.snapshot = lambda: encode(sky_picture(9))
        assert len(camera.poll(at(-3600))) == 1  # also after the clock has stepped back


def test_a_snapshot_that_is_renewed_once_a_minute_is_not_frozen(server):
    with camera_on(server) as camera:
        frames = []
        for second in range(0, 180, 15):
            server.snapshot = lambda second=second: encode(sky_picture(second // 60))
            frames += camera.poll(at(second))
        assert [frame.time for frame in frames] == [at(0), at(60), at(120)]
        assert camera.faults.take() == []
        assert camera.poll(at(180)) == []
        assert only_fault(camera).kind == "frozen"


def test_a_slow_capture_holds_no_poll_up_and_its_frame_comes_later(server):
    exposed = threading.Event()
    server.snapshot = lambda: exposed.wait(60) and encode(sky_picture())
    site = site_with(camera={"http": {"url": server.url}, "timeout_s": 45})
    with closing(open_camera(site, wait_s=0)) as camera:
        assert [camera.poll(at(second)) for second in range(40)] == [[]] * 40
        exposed.set()
        assert [frame.time for frame in wait_until(lambda: camera.poll(at(40)))] == [at(0)]
        assert len(server.requests) == 1 and camera.faults.take() == []


def test_a_capture_past_its_deadline_is_killed_and_the_next_one_works(server):
    with camera_on(server, timeout_s=1) as camera:
        minutes = itertools.count(0, 60)
        wait_until(lambda: camera.poll(at(next(minutes))))
        camera.faults.take()
        process = camera._worker._process
        server.behaviour = "trickle"  # never silent for long enough to time a socket out
        assert camera.poll(at(next(minutes))) == []
        assert "no picture within 1 s" in only_fault(camera).message
        assert process.poll() is not None
        server.behaviour = None
        wait_until(lambda: camera.poll(at(next(minutes))))


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["crashed", "stuck"])
def test_a_process_that_crashes_or_ignores_signals_is_replaced(server, fate):
    with camera_on(server, timeout_s=1) as camera:
        minutes = itertools.count(0, 60)
        wait_until(lambda: camera.poll(at(next(minutes))))
        process = camera._worker._process
        os.kill(process.pid, fate)
        assert camera.poll(at(next(minutes))) == []
        assert only_fault(camera).kind == "unreachable"
        assert process.poll() == -signal.SIGKILL and camera._worker is None


def test_the_process_ends_when_the_service_is_gone(server):
    with camera_on(server) as camera:
        camera.poll(at(0))
        camera._worker._socket.close()
        assert camera._worker._process.wait(60) == 0


def test_a_missing_password_stops_the_start(server):
    with pytest.raises(SunaheadError, match="NO_SUCH_VARIABLE is not set"):
        camera_on(server, username="viewer", password={"env": "NO_SUCH_VARIABLE"})


def test_a_frozen_sky_is_noticed_under_a_running_clock_but_darkness_is_not_frozen():
    repeats, picture = Repeats(), sky_picture()
    assert not repeats.seen_before([picture])
    picture[:6, :30] = 255  # the camera prints the time in a corner
    assert repeats.seen_before([picture])
    assert not any(repeats.seen_before([np.zeros_like(picture)]) for _ in range(3))
