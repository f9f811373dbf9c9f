import io
import tarfile
from datetime import datetime, timedelta, timezone
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from sunahead.config.archive import ArchiveSettings
from sunahead.config.loading import load_site
from sunahead.errors import SunaheadError
from sunahead.imaging.rectify import Rectifier
from sunahead.observations import Frame, Reading
from sunahead.service.archive import ArchiveWriter
from sunahead_train.data.store import open_days
from support.commands import sunahead

SITE = """\
version: 1
site: {name: roof, latitude: 37.4, longitude: -122.2, timezone: America/Los_Angeles}
plant: {dc_kw: 30}
camera: {lens: {north_deg: 40}}
"""
# Local stamps either side of the spring change of the clocks, and the power at each.
LOCAL = [
    datetime.fromisoformat(f"2018-03-{day}T12:00") + timedelta(minutes=n)
    for day in (10, 12)
    for n in range(4)
]
UTC = [(t + timedelta(hours=8 if t.day == 10 else 7)).replace(tzinfo=timezone.utc) for t in LOCAL]
POWER = np.arange(8) + 10.0


def picture(number):
    rgb = np.full((64, 64, 3), (60, 110, 200), np.uint8)
    rgb[20 : 24 + number, 24:32] = 250
    return rgb


def png(number):
    stream = io.BytesIO()
    Image.fromarray(picture(number)).save(stream, "png")
    return stream.getvalue()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(SITE)
    rows = (f"{time.isoformat()},{value}\n" for time, value in zip(LOCAL, POWER, strict=True))
    Path("power.csv").write_text("Date,Huang_E4102_kW\n" + "".join(rows))
    Path("images").mkdir()
    for number, time in enumerate(LOCAL):
        Path(f"images/{time:%Y%m%d%H%M%S}.png").write_bytes(png(number))


def imported(*source):
    sunahead("dataset", "import", "--site", "site.yaml", "--out", "set", *source)
    return open_days(["set"])


def assert_is_the_recording(days, pixel_error=0):
    assert [day.name for day in days] == ["roof/2018-03-10", "roof/2018-03-12"]
    times_s = [time.timestamp() for time in UTC]
    assert np.concatenate([day.frame_times_s for day in days]).tolist() == times_s
    assert np.concatenate([day.meter().times_s for day in days]).tolist() == times_s
    assert np.concatenate([day.meter().values for day in days]).tolist() == POWER.tolist()
    rectify = Rectifier(load_site("site.yaml"))
    expected = np.array([rectify(Frame(time, (picture(number),))).rgb for number, time in enumerate(UTC)])
    assert np.abs(np.concatenate([day.frames for day in days]) - expected.astype(float)).mean() <= pixel_error


def test_a_folder_with_a_csv_goes_through_the_devices_own_preprocessing():
    assert_is_the_recording(imported("--images", "images", "--power", "power.csv"))
    lines = sunahead("dataset", "show", "set").splitlines()
    assert lines[1].split()[:5] == ["roof/2018-03-10", "4", "4", "3", "3"]
    assert lines[-1].split() == ["All", "2", "8", "8", "6", "6"]


def test_power_alone_gives_days_without_frames():
    days = imported("--power", "power.csv")
    assert [(len(day.frames), day.cases(camera=False).size) for day in days] == [(0, 3), (0, 3)]


def test_frames_alone_give_days_without_power():
    days = imported("--images", "images")
    assert [(len(day.frames), np.isfinite(day.power).any()) for day in days] == [(4, False), (4, False)]


def test_curtailed_minutes_are_unknown():
    rows = (f"{time.isoformat()},12,{number == 1:d}\n" for number, time in enumerate(LOCAL))
    Path("power.csv").write_text("time,power_kw,curtailed\n" + "".join(rows))
    times_s = imported("--power", "power.csv")[0].meter().times_s
    assert times_s.tolist() == [UTC[number].timestamp() for number in (0, 2, 3)]


def test_damaged_and_frozen_frames_are_left_out(caplog):
    paths = sorted(Path("images").iterdir())
    paths[1].write_bytes(png(1)[:60])
    paths[3].write_bytes(png(2))
    day = imported("--images", "images", "--power", "power.csv")[0]
    assert day.frame_times_s.tolist() == [UTC[0].timestamp(), UTC[2].timestamp()]
    assert "unusable frames left out: 1" in caplog.text


def test_the_cameras_clock_offset_is_taken_off():
    Path("site.yaml").write_text(SITE.replace("{lens", "{clock_ahead_s: 90, lens"))
    assert (
        imported("--images", "images", "--power", "power.csv")[0].frame_times_s[0] == UTC[0].timestamp() - 90
    )


def test_days_already_there_are_kept_unless_replaced():
    imported("--images", "images", "--power", "power.csv")
    assert len(imported("--power", "power.csv")[0].frames) == 4
    assert len(imported("--power", "power.csv", "--replace")[0].frames) == 0


def test_frames_and_power_from_different_days_are_refused_with_both_spans():
    Path("power.csv").write_text(Path("power.csv").read_text().replace("2018-03", "2019-04"))
    with pytest.raises(SunaheadError, match=r"frames \(2018-03-10 to 2018-03-12\) and power \(2019-04-10 to"):
        imported("--images", "images", "--power", "power.csv")


@pytest.mark.parametrize(
    "source", ["", "--images images --archive images", "--power power.csv --archive images"]
)
def test_exactly_one_source_is_needed(source):
    with pytest.raises(SunaheadError, match="one source"):
        imported(*source.split())


def test_a_devices_archive():
    writer = ArchiveWriter(load_site("site.yaml"), ArchiveSettings(min_free_gb=0), Path("archive"))
    for number, time in enumerate(UTC):
        writer.add_frame(Frame(time, (picture(number),)))
        writer.add_readings([Reading(time, POWER[number])])
    writer.flush()
    assert_is_the_recording(imported("--archive", "archive"), pixel_error=1)


def write_tars(mode="w", suffix="tar"):
    Path("raw").mkdir()
    for day in ("10", "12"):
        with tarfile.open(f"raw/2018_03_{day}_images_raw.{suffix}", mode) as tar:
            for path in sorted(Path("images").glob(f"201803{day}*"), reverse=True):
                tar.add(path, f"03/{day}/{path.name}")


def test_skippds_raw_release_is_read_without_unpacking():
    write_tars()
    assert_is_the_recording(imported("--images", "raw", "--power", "power.csv"))


def test_a_compressed_tar_is_refused_with_the_remedy():
    write_tars("w:gz", "tar.gz")
    with pytest.raises(SunaheadError, match="unpack it"):
        imported("--images", "raw", "--power", "power.csv")


def write_benchmark(times=None, channels=(0, 1, 2)):
    order = np.random.default_rng(0).permutation(8)
    with h5py.File("skippd.hdf5", "w") as file:
        file["test/images_log"] = np.array([picture(number)[..., channels] for number in order])
        file["test/pv_log"] = POWER[order]
    np.save("times_test.npy", np.array(LOCAL)[order] if times is None else times(np.array(LOCAL)[order]))


@pytest.mark.parametrize(
    "form", [{}, {"channels": (2, 1, 0)}, {"times": lambda times: times.astype("datetime64[ns]")}]
)
def test_skippds_benchmark_is_sorted_localised_and_made_rgb(form):
    write_benchmark(**form)
    assert_is_the_recording(imported("--skippd", "skippd.hdf5", "--group", "test"))


class Touches:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_a_times_file_cannot_run_code():
    write_benchmark(lambda _: np.array([Touches()] * 8))
    with pytest.raises(SunaheadError, match="would run pathlib"):
        imported("--skippd", "skippd.hdf5", "--group", "test")
    assert not Path("ran").exists()


def test_benchmark_files_that_do_not_fit_are_refused():
    write_benchmark(lambda times: times[:7])
    with pytest.raises(SunaheadError, match="7 times for 8 frames"):
        imported("--skippd", "skippd.hdf5", "--group", "test")
    with pytest.raises(SunaheadError, match="no trainval/images_log"):
        imported("--skippd", "skippd.hdf5")
    with pytest.raises(SunaheadError, match="no HDF5 file"):
        imported("--skippd", "power.csv")
