import os
import threading
import time

import pytest

from sunahead.cameras import open_camera
from sunahead.cameras.folder import MAX_FRAMES_AT_ONCE
from support.cameras import encode, sky_picture
from support.devices import at, only_fault, site_with
from support.mqtt import wait_until


def watch(folder, clock_ahead_s=0, **settings):
    return open_camera(
        site_with(camera={"folder": {"path": folder, **settings}, "clock_ahead_s": clock_ahead_s})
    )


def save(folder, second, content=None, ending=""):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"sky_{at(second):%Y%m%dT%H%M%SZ}{ending}.jpg"
    path.write_bytes(encode(sky_picture(second % 1000 + len(ending))) if content is None else content)
    return path


def times(frames):
    return [frame.time for frame in frames]


def test_each_new_picture_is_delivered_once_from_any_sub_folder(tmp_path):
    save(tmp_path, -86400)
    save(tmp_path, -60)
    (tmp_path / "notes.txt").write_text("no picture")
    (tmp_path / "latest.jpg").write_bytes(encode(sky_picture()))
    (tmp_path / "loop").symlink_to(tmp_path)
    camera = watch(tmp_path)
    assert times(camera.poll(at(0))) == [at(-60)]
    assert camera.poll(at(1)) == []
    save(tmp_path / "2026" / "06" / "21", 60)
    assert times(camera.poll(at(61))) == [at(60)]
    assert camera.poll(at(200)) == [] and camera.faults.take() == []


def test_an_upload_in_progress_is_waited_for(tmp_path):
    camera, whole = watch(tmp_path), encode(sky_picture())
    for second, size in [(0, 0), (8, 400), (16, 800)]:
        save(tmp_path, 0, whole[:size])
        assert camera.poll(at(second)) == []
    save(tmp_path, 0, whole)
    assert times(camera.poll(at(24))) == [at(0)]
    assert camera.faults.take() == []


def test_a_file_that_stays_broken_is_reported_once_and_holds_nothing_up(tmp_path):
    camera = watch(tmp_path)
    broken = save(tmp_path, 0, b"rubbish")
    save(tmp_path, 1)
    assert times(camera.poll(at(1))) == [at(1)]
    assert camera.poll(at(11)) == camera.poll(at(30)) == []
    fault = only_fault(camera)
    assert (fault.kind, fault.count) == ("rejected", 1) and broken.name in fault.message
    save(tmp_path, 0)  # the upload had only stalled
    assert times(camera.poll(at(31))) == [at(0)]


@pytest.mark.parametrize("delete", [False, True])
def test_a_bracket_is_delivered_when_it_is_complete(tmp_path, delete):
    save(tmp_path, 0, ending="_a")
    save(tmp_path, 0, ending="_bb")
    camera = watch(tmp_path, delete=delete)
    assert [len(frame.images) for frame in camera.poll(at(0))] == [2]
    camera.poll(at(20))
    save(tmp_path, 60, ending="_a")
    assert camera.poll(at(60)) == []
    save(tmp_path, 60, ending="_bb")
    assert [len(frame.images) for frame in camera.poll(at(61))] == [2]


def test_one_file_overwritten_in_place_is_timed_by_its_modification(tmp_path):
    camera, path = watch(tmp_path, time="modified"), tmp_path / "latest.jpg"
    for second, seed, delivered in [(0, 0, [at(0)]), (60, 1, [at(60)]), (120, 1, [])]:
        path.write_bytes(encode(sky_picture(seed)))
        os.utime(path, (at(second).timestamp(),) * 2)
        os.utime(tmp_path, (0, 0))
        assert times(camera.poll(at(second))) == delivered
    assert only_fault(camera).kind == "frozen"


def test_pictures_without_a_time_name_the_setting_that_helps(tmp_path):
    (tmp_path / "latest.jpg").write_bytes(encode(sky_picture()))
    camera = watch(tmp_path)
    assert camera.poll(at(0)) == camera.poll(at(10)) == []
    assert "camera.folder.time to modified" in only_fault(camera).message


@pytest.mark.parametrize(("offset_s", "said"), [(3600, "60 minutes ahead"), (-3600, "60 minutes ago")])
def test_a_camera_an_hour_off_is_refused_unless_the_offset_is_known(tmp_path, offset_s, said):
    camera = watch(tmp_path)
    camera.poll(at(-1))
    save(tmp_path, offset_s)
    assert camera.poll(at(0)) == []
    assert said in only_fault(camera).message
    assert times(watch(tmp_path, clock_ahead_s=offset_s).poll(at(0))) == [at(offset_s)]


def test_a_backlog_is_handed_over_whole_with_the_newest_frames_first(tmp_path):
    seconds = [-1799, *range(-10 * (MAX_FRAMES_AT_ONCE + 3), 0, 10)]  # the first is about to be too old
    for second in seconds:
        save(tmp_path, second)
    camera = watch(tmp_path)
    assert times(camera.poll(at(0))) == [at(second) for second in seconds[4:]]
    save(tmp_path, 5)
    assert times(camera.poll(at(5))) == [at(second) for second in [*seconds[:4], 5]]
    assert camera.poll(at(6)) == camera.faults.take() == []


def test_a_hung_share_is_reported_and_holds_nothing_up(tmp_path, monkeypatch):
    save(tmp_path, 0)
    answers, scandir, looks = threading.Event(), os.scandir, []
    monkeypatch.setattr(os, "scandir", lambda path: looks.append(path) or (answers.wait() and scandir(path)))
    monkeypatch.setattr("sunahead.cameras.FOLDER_STUCK_S", 0)
    camera = watch(tmp_path)
    try:
        assert camera.poll(at(0)) == camera.poll(at(1)) == []
        assert "network share" in only_fault(camera).message
        camera.close()
    finally:
        answers.set()
    assert times(wait_until(lambda: camera.poll(at(2)))) == [at(0)]
    assert looks == [tmp_path]


def test_only_finished_pictures_are_deleted_and_only_on_request(tmp_path):
    earlier, picture, other = save(tmp_path, -86400), save(tmp_path, 0), tmp_path / "mask.png"
    other.write_bytes(encode(sky_picture(), ".png"))
    for delete in (False, True):
        camera = watch(tmp_path, delete=delete)
        assert camera.poll(at(0)) and not camera.poll(at(10))
        assert picture.exists() is not delete
    assert other.exists() and earlier.exists()


def test_a_folder_that_comes_and_goes_is_reported_meanwhile(tmp_path):
    camera = watch(tmp_path / "share")
    assert camera.poll(at(0)) == []
    assert only_fault(camera).kind == "unreachable"
    save(tmp_path / "share", 1)
    assert times(camera.poll(at(1))) == [at(1)]


def test_a_large_or_an_old_folder_is_listed_again_only_when_it_changes(tmp_path, monkeypatch):
    for number in range(40):
        (tmp_path / f"{number}.txt").touch()
    os.utime(old := save(tmp_path / "last-year", -9999).parent, (0, 0))
    os.utime(tmp_path, (time.time() - 60,) * 2)
    camera, listed, scandir = watch(tmp_path), [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda folder: listed.append(folder) or scandir(folder))
    assert camera.poll(at(0)) == camera.poll(at(1)) == []
    assert listed == [tmp_path, old]
    save(tmp_path, 2)
    assert times(camera.poll(at(2))) == [at(2)]
