import errno
import json
import math
import shutil
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from sunahead.config.archive import ArchiveSettings
from sunahead.errors import SunaheadError
from sunahead.files.frames import read_frame
from sunahead.files.power import read_power
from sunahead.imaging.rectify import Rectifier
from sunahead.observations import Frame, Reading
from sunahead.service.archive import ArchiveWriter, read_archive
from sunahead.simulator.site import SimulatedSite, demo_site
from support.disk import failing_disk
from support.forecasting import minute

SITE = demo_site()
NOISE = np.random.default_rng(0).integers(0, 255, (100, 100, 3), np.uint8)  # about 10 kB as a JPEG


def writer(folder, site=SITE, **settings):
    return ArchiveWriter(site, ArchiveSettings(**{"min_free_gb": 0} | settings), folder)


def add_days(archive, days):
    for day in days:
        archive.add_frame(Frame(minute(0) + timedelta(days=day), (NOISE,)))


def days_in(folder):
    return sorted(path.name[-2:] for path in folder.iterdir() if path.is_dir())


def test_what_is_read_back_gives_the_same_sky_and_power(tmp_path):
    frame = SimulatedSite(SITE, 1, "broken", size_px=400).frame(minute(0))
    archive = writer(tmp_path)
    archive.add_frame(frame)
    archive.add_readings(
        [Reading(minute(0), 1.234), Reading(minute(0.5), 250, True), Reading(minute(1440), 3)]
    )
    archive.flush()
    stored = read_archive(tmp_path, SITE)
    assert stored.power.times_s.tolist() == [minute(number).timestamp() for number in (0, 0.5, 1440)]
    assert (stored.power.values.tolist(), stored.power.curtailed.tolist()) == ([1.234, 250, 3], [0, 1, 0])
    assert read_power(tmp_path, SITE).values.tolist() == [1.234, 250, 3]  # as `--power ARCHIVE` reads it
    live, again = Rectifier(SITE)(frame), Rectifier(SITE)(read_frame(*stored.frames, SITE))
    assert again.time_s == live.time_s
    assert np.abs(live.rgb.astype(int) - again.rgb).mean() < 1.5
    assert archive.size_bytes == sum(path.stat().st_size for path in tmp_path.glob("*/*"))


def test_a_pyranometer_site_without_a_camera(tmp_path):
    site = SITE.model_copy(update={"plant": None})
    archive = writer(tmp_path, site)
    archive.add_readings([Reading(minute(0), 800)])
    archive.flush()
    stored = read_archive(tmp_path, site)
    assert (stored.frames, stored.power.values.tolist()) == ([], [800])
    with pytest.raises(SunaheadError, match="is in W/m2"):
        read_archive(tmp_path, SITE)


def test_the_oldest_days_go_to_keep_the_size_also_after_a_restart(tmp_path):
    add_days(writer(tmp_path), range(3))
    day_bytes = next(tmp_path.glob("*/*.jpg")).stat().st_size
    archive = writer(tmp_path, max_gb=3.5 * day_bytes / 1e9)
    add_days(archive, range(3, 5))
    assert days_in(tmp_path) == ["22", "23", "24"]
    with pytest.raises(SunaheadError, match="max_gb"):
        for number in range(4):
            archive.add_frame(Frame(minute(5 * 1440 + number), (NOISE,)))
    assert archive.size_bytes == 3 * day_bytes


def test_low_space_costs_one_day_but_a_disk_filled_by_others_costs_nothing(tmp_path, monkeypatch):
    archive = writer(tmp_path, min_free_gb=1)
    for free_bytes, days in [(2e9, range(3)), (1e9 + 100, [3])]:
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free_bytes: SimpleNamespace(free=free))
        add_days(archive, days)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    with pytest.raises(SunaheadError, match="min_free_gb"):
        add_days(archive, [4])
    assert days_in(tmp_path) == ["21", "22", "23"]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_readings_wait_out_a_failing_disk_and_a_torn_line_is_mended(tmp_path, code):
    archive = writer(tmp_path)
    archive.add_readings([Reading(minute(0), 100)])
    archive.flush()
    archive.add_readings([Reading(minute(1), 101)])
    with failing_disk(tmp_path, code), pytest.raises(OSError):
        archive.flush()
    archive.flush()
    assert (tmp_path / "2025-05-20" / "readings.csv").read_text().splitlines() == [
        "time,power_kw,curtailed,availability,limit_kw,irradiance_w_m2,reference_kw,averaged_s",
        "2025-05-20T10:00:00.000Z,100.0000,0,,,,,",
        "2025-05-20T10:01:00.000Z,101.0000,0,,,,,",
    ]


def test_a_frame_is_never_overwritten(tmp_path):
    archive = writer(tmp_path)
    add_days(archive, [0])
    before = next(tmp_path.glob("*/*.jpg")).read_bytes()
    archive.add_frame(Frame(minute(0), (NOISE // 2,)))
    assert [path.read_bytes() for path in tmp_path.glob("*/*.jpg")] == [before]


def test_a_folder_with_other_files_is_not_adopted(tmp_path):
    (tmp_path / "2001-01-01").mkdir()
    (tmp_path / "2001-01-01" / "holiday.jpg").write_bytes(bytes(10**5))
    with pytest.raises(SunaheadError, match="is not an archive"):
        add_days(writer(tmp_path, max_gb=5e-5), [0])
    assert [path.name for path in tmp_path.rglob("*")] == ["2001-01-01", "holiday.jpg"]


@pytest.mark.parametrize(
    ("label", "reason"),
    [
        ({"format": 3}, "Upgrade Sunahead"),
        ({"format": 1, "site": "other", "unit": "kW"}, "archive of 'other'"),
    ],
)
def test_a_newer_or_another_sites_archive_is_left_alone(tmp_path, label, reason):
    (tmp_path / "archive.json").write_text(json.dumps(label))
    with pytest.raises(SunaheadError, match=reason):
        add_days(writer(tmp_path), [0])


@pytest.mark.parametrize(("settings", "kept"), [({}, 2), ({"frame_interval_s": 15}, 8)])
def test_a_fast_camera_does_not_raise_the_daily_volume_unasked(tmp_path, settings, kept):
    archive = writer(tmp_path, **settings)
    for quarter in (4, 5, 0, 1, 6, 7, 2, 3):
        archive.add_frame(Frame(minute(quarter / 4), (NOISE,)))
    assert len(list(tmp_path.glob("*/*.jpg"))) == kept


def test_an_archive_of_the_first_format_opens_and_is_continued_with_the_new_fields(tmp_path):
    (tmp_path / "archive.json").write_text('{"format": 1, "site": "demo", "unit": "kW"}')
    for day, torn in [("2025-05-19", ""), ("2025-05-20", "2025-05-20T09:59:30.000Z,1")]:
        (tmp_path / day).mkdir()
        rows = f"time,power_kw,curtailed\n{day}T09:59:00.000Z,90.0000,1\n{torn}"
        (tmp_path / day / "readings.csv").write_text(rows)
        assert read_archive(tmp_path, SITE).power.values[0] == 90
    archive = writer(tmp_path)
    full = Reading(minute(0), 100, False, 0.25, 0, 812.5, 430, interval_s=60, averaged=True)
    archive.add_readings([full, Reading(minute(1), math.nan, irradiance=700)])
    archive.flush()
    assert json.loads((tmp_path / "archive.json").read_text())["format"] == 2
    assert archive.size_bytes == sum(path.stat().st_size for path in tmp_path.glob("*/*"))
    for power in (read_archive(tmp_path, SITE).power, read_power(tmp_path, SITE)):
        *old, new = power.readings()
        assert [(r.value, r.curtailed, r.availability, r.limit) for r in old] == [(90, True, None, None)] * 2
        assert replace(new, averaged=True) == full


def test_a_slow_meters_means_are_read_back_as_means(tmp_path):
    for site in (SITE, SITE.model_copy(update={"plant": None})):
        archive = writer(folder := tmp_path / str(bool(site.plant)), site)
        readings = [Reading(minute(15 * n), 300 + n, interval_s=900, averaged=True) for n in range(3)]
        archive.add_readings(readings)
        archive.flush()
        assert list(read_archive(folder, site).power.readings()) == readings
