import os
import shutil
from datetime import datetime, timezone
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import ExifTags, Image

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.frames import find_frames, group_frames, read_frame
from sunahead.files.options import FrameOptions

SITE = Site(version=1, site={"name": "a", "latitude": 48, "longitude": 11, "timezone": "Europe/Berlin"})
TIME = datetime(2024, 6, 21, 10, 5, 30, tzinfo=timezone.utc)


def save(path, level=100, size=(40, 32), **tags):
    path.parent.mkdir(parents=True, exist_ok=True)
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif).update({ExifTags.Base[name]: value for name, value in tags.items()})
    Image.new("RGB", size, (level, 0, 0)).save(path, exif=exif)
    return path


def time_of(name, **options):
    frames, _ = group_frames([Path("/frames", name)], SITE, FrameOptions(**options))
    return frames[0].time if frames else None


@pytest.mark.parametrize(
    "name",
    [
        "20240621120530.jpg",
        "image-20240621120530.JPG",
        "cam01_20240621_120530_0007.jpg",
        "20240621120530-0100.jpg",  # a counter
        "192.168.1.64_01_20240621120530123_TIMING.jpg",
        "20240621120530_11.jpg",
        "2024-06-21 12.05.30.png",
        "2024_06_21__12_05_30.png",
        "Site_20240621_12-05-30_Image_05.png",
        "sky_2024-06-21_12h05m30s.jpg",
        "20240621T100530Z.jpg",
        "2024-06-21_10-05-30_UTC.jpg",
        "2024-06-21T05:05:30-05:00.jpg",
        "20240621T030530-0700.jpg",
        "20240621T153530+0530.jpg",
        "1718964330.jpg",
        "snap_1718964330000.jpg",
        "2024-06-21/120530.jpg",
        "2024/06/21/cam1_12-05-30.jpg",
        "2020-01-01/20240621120530.jpg",
    ],
)
def test_common_names(name):
    assert time_of(name) == TIME


@pytest.mark.parametrize(
    "name", ["latest.jpg", "IMG_0042.jpg", "20240631120530.jpg", "20240621.jpg", "2024-06-21/IMG_000142.jpg"]
)
def test_names_without_a_time(name):
    assert time_of(name) is None


def test_a_pattern_and_a_zone_can_be_given():
    assert time_of("21.06.24/s1005_30.jpg", frame_time="%d.%m.%y/s%H%M_%S", frame_timezone="UTC") == TIME
    assert time_of("202406211205.jpg") == TIME.replace(second=0)
    with pytest.raises(SunaheadError, match="--frame-timezone Berlin"):
        time_of("a.jpg", frame_timezone="Berlin")
    with pytest.raises(SunaheadError, match="name, exif, mtime"):
        time_of("a.jpg", frame_time="ctime")


def test_exif_serves_where_the_name_has_no_time(tmp_path):
    save(tmp_path / "a.jpg", DateTimeOriginal="2024:06:21 12:05:30")
    save(tmp_path / "b.jpg", DateTimeOriginal="2024:06:21 05:06:30", OffsetTimeOriginal="-05:00")
    save(tmp_path / "c.jpg", DateTimeOriginal="0000:00:00 00:00:00")
    assert [frame.time for frame in find_frames(tmp_path, SITE)] == [TIME, TIME.replace(minute=6)]


def test_the_modification_time_is_used_only_on_request(tmp_path):
    os.utime(save(tmp_path / "a.jpg"), (0, TIME.timestamp()))
    with pytest.raises(SunaheadError, match="--frame-time mtime"):
        find_frames(tmp_path, SITE)
    assert find_frames(tmp_path, SITE, FrameOptions(frame_time="mtime"))[0].time == TIME


def test_names_cross_both_daylight_saving_changes(tmp_path):
    def utc(*fields):
        return datetime(2024, *fields, tzinfo=timezone.utc)

    for name in ("0331_0159", "0331_0230", "0331_0300", "1027_0210", "1027_0300"):
        save(tmp_path / f"2024{name}.jpg")
    os.utime(save(tmp_path / "20241027_0205.jpg"), (0, utc(10, 27, 1, 5, 2).timestamp()))
    expected = [utc(3, 31, 0, 59), utc(3, 31, 1), utc(10, 27, 0, 10), utc(10, 27, 1, 5), utc(10, 27, 2)]
    assert [frame.time for frame in find_frames(tmp_path, SITE)] == expected


def test_thumbnails_hidden_files_and_link_loops_are_passed_over(tmp_path):
    real = save(tmp_path / "z" / "20240621120530.jpg", size=(400, 400))
    save(tmp_path / "thumbnails" / real.name)
    save(tmp_path / "z" / "._20240621120630.jpg")
    (tmp_path / "z" / "loop").symlink_to(tmp_path)
    assert [frame.paths for frame in find_frames(tmp_path, SITE)] == [(real,)]


def test_a_bracket_is_one_frame_with_its_exposures(tmp_path):
    save(tmp_path / "20240621120530_a.jpg", 40, ExposureTime=0.001)
    save(tmp_path / "20240621120530_b.jpg", 160, ExposureTime=0.002, ISOSpeedRatings=400)
    save(tmp_path / "20240621120530_b (copy).jpg", 160, ExposureTime=0.002, ISOSpeedRatings=400)
    save(tmp_path / "20240621120530_small.jpg", size=(20, 16))
    (files,) = find_frames(tmp_path, SITE)
    frame = read_frame(files, SITE)
    assert [image[0, 0, 0] for image in frame.images] == pytest.approx([40, 160], abs=2)
    assert frame.exposures_s == pytest.approx((0.001, 0.008))


def test_the_real_bracket(real_data):
    (files,) = find_frames(real_data / "hdr-bracket", SITE)
    frame = read_frame(files, SITE)
    assert (len(frame.images), frame.exposures_s) == (13, None)
    assert np.mean(frame.images[0]) < np.mean(frame.images[-1])


def test_a_large_jpeg_is_read_at_the_size_that_the_grid_needs(tmp_path):
    save(tmp_path / "20240621120530.jpg", size=(2048, 1536))
    assert read_frame(find_frames(tmp_path, SITE)[0], SITE).images[0].shape == (384, 512, 3)


def test_a_truncated_or_vanished_frame_is_named(tmp_path):
    path = save(tmp_path / "20240621120530.jpg")
    (files,) = find_frames(tmp_path, SITE)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(SunaheadError, match=r"20240621120530\.jpg: .*truncated"):
        read_frame(files, SITE)
    path.unlink()
    with pytest.raises(SunaheadError, match="missing"):
        read_frame(files, SITE)


def test_a_wrong_folder_or_copied_times_get_a_message(tmp_path):
    with pytest.raises(SunaheadError, match="not a folder"):
        find_frames(tmp_path / "none", SITE)
    with pytest.raises(SunaheadError, match="holds no pictures"):
        find_frames(tmp_path, SITE)
    for number in range(33):
        os.utime(save(tmp_path / f"{number}.jpg"), (0, TIME.timestamp()))
    with pytest.raises(SunaheadError, match="same time"):
        find_frames(tmp_path, SITE, FrameOptions(frame_time="mtime"))


def sky(path, seed=0, size=64):
    path.parent.mkdir(parents=True, exist_ok=True)
    clouds = np.random.default_rng(seed).integers(60, 256, (6, 6, 3), np.uint8)
    Image.fromarray(clouds).resize((size, size), Image.Resampling.BICUBIC).save(path)
    return path


@pytest.mark.parametrize(
    ("east", "west"),
    [
        ("2024/east_mast/06/21/2024062112{}000.jpg", "2024/west_mast/06/21/2024062112{}000.jpg"),
        ("east_mast/2024062112{}000.jpg", "west_mast/2024062112{}017.png"),
        ("east_mast_2024062112{}000.jpg", "west_mast_2024062112{}000.jpg"),
        ("2024062112{}000_east_mast.jpg", "2024062112{}000_west_mast.jpg"),
    ],
)
def test_two_cameras_are_named_and_one_can_be_chosen(east, west, tmp_path):
    wanted = [(sky(tmp_path / east.format(n), n),) for n in range(4)]
    for n in range(4):
        sky(tmp_path / west.format(n), 9 + n)
    with pytest.raises(SunaheadError, match=r"two cameras.*east_mast.* and .*west_mast.*--frame-match"):
        find_frames(tmp_path, SITE)
    assert [frame.paths for frame in find_frames(tmp_path, SITE, FrameOptions(frame_match="east"))] == wanted


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("16026_{}00.jpg", "16031_{}20.jpg"),
        ("{}00_roof.jpg", "{}30_barn.jpg"),
        ("a/{0}/{0}00.jpg", "b/{0}/{0}09.jpg"),
    ],
)
def test_cameras_that_take_turns_are_refused_whatever_they_are_called(one, other, tmp_path):
    for n in range(4):
        sky(tmp_path / one.format(202406211200 + n), n)
        sky(tmp_path / other.format(202406211200 + n), 9 + n)
    with pytest.raises(SunaheadError, match="two cameras") as refusal:
        find_frames(tmp_path, SITE)
    advice = str(refusal.value).rpartition("--frame-match ")[2].strip("'.")
    frames = find_frames(tmp_path, SITE, FrameOptions(frame_match=advice))
    assert (len(frames), len({frame.time.second for frame in frames})) == (4, 1)


def test_exposures_that_are_seconds_apart_are_warned_of(tmp_path, caplog):
    for n in range(4):
        sky(tmp_path / f"20240621120{n}00_short.jpg", n)
        sky(tmp_path / f"20240621120{n}02_long.jpg", n)
    assert len(find_frames(tmp_path, SITE)) == 8
    assert "_long and _short have different times" in caplog.text


def test_an_automatic_exposure_in_the_name_is_no_second_camera(tmp_path):
    for n, exposure_us in enumerate(np.random.default_rng(0).choice([200, 250], 30)):
        sky(tmp_path / f"2024062112{n:02}00_{exposure_us:05}.jpg", n, size=16)
    assert len(find_frames(tmp_path, SITE)) == 30


def test_a_bracket_of_different_skies_is_warned_of(tmp_path, caplog):
    for n in range(3):
        bright = cv2.imread(str(sky(tmp_path / f"20240621120{n}00_1.jpg", n)))
        cv2.imwrite(str(tmp_path / f"20240621120{n}00_2.jpg"), (bright**0.8).astype(np.uint8))
    find_frames(tmp_path, SITE)
    assert not caplog.text
    for n in range(3):
        sky(tmp_path / f"20240621120{n}00_2.jpg", 9 + n)
    find_frames(tmp_path, SITE)
    assert "show different things" in caplog.text


def test_one_camera_may_have_many_folders_and_copies(tmp_path):
    for n, name in enumerate(["night", "day", "day", "day", "night"]):
        sky(tmp_path / name / f"ccd1_2024062112{n}000.jpg", n)
        sky(tmp_path / "web" / f"ccd1_2024062112{n}000.jpg", n, size=24)
        sky(tmp_path / "panoramas" / f"ccd1_2024062112{n}002.jpg", 9, size=200)
    shutil.copytree(tmp_path / "day", tmp_path / "dup")
    assert [frame.paths[0].parent.name for frame in find_frames(tmp_path, SITE)] == [
        "night",
        *["day"] * 3,
        "night",
    ]


@pytest.mark.parametrize(
    ("exposures", "derived"),
    [
        (["_11.jpg", "_12.jpg"], ["_11_NE.jpg", "_12_UE.jpg", "_1112.jpg", "_1112_CDOC.png"]),
        ([".jpg", "_under.jpg", "_ev+2.jpg"], ["_flat.jpg"]),
        ([".raw.jpg"], [".pro.png", "_processed.jpg", "_hdr.jpg"]),
        (["_raw.jpg"], ["_cloudmask.png", "_undistorted.jpg"]),
    ],
)
def test_derived_pictures_stay_out_of_a_bracket(exposures, derived, tmp_path, caplog):
    for n, tail in enumerate(exposures + derived):
        sky(tmp_path / f"20240621120000{tail}", n)
    for (frame,) in (find_frames(tmp_path, SITE), group_frames(tmp_path.iterdir(), SITE)[0]):
        assert {path.name[14:] for path in frame.paths} == set(exposures)
    assert f"made from them: {len(derived)}" in caplog.text


@pytest.mark.parametrize(
    ("name", "gain"), [("png", 16), ("tif", 16), ("png", 64), ("png", 256), ("png", 1 / 16)]
)
def test_a_recording_has_one_depth_whatever_its_files_hold(name, gain, tmp_path):
    day = np.array(Image.open(sky(tmp_path / ".day.png")))
    for minute, picture in enumerate([day, day // 8]):
        levels = (picture[..., ::-1] * float(gain)).astype(np.uint16 if gain > 1 else np.uint8)
        cv2.imwrite(str(tmp_path / f"20240621120{minute}00.{name}"), levels)
    bright, dusk = (read_frame(files, SITE).images[0] for files in find_frames(tmp_path, SITE))
    assert bright == pytest.approx(day, abs=0 if gain > 1 else 16)
    assert dusk == pytest.approx(day // 8, abs=0 if gain > 1 else 16)


def test_the_noise_of_a_covered_lens_is_not_brightened(tmp_path):
    cv2.imwrite(
        str(tmp_path / "20240621120000.png"), np.random.default_rng(0).integers(0, 9, (96, 96, 3), np.uint8)
    )
    assert read_frame(find_frames(tmp_path, SITE)[0], SITE).images[0].max() == 8
