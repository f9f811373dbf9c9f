from datetime import datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
import pytest

from sunahead.config.loading import load_site
from sunahead.solar.plant import Plant
from sunahead_train.data.skippd import skippd_recording
from sunahead_train.data.store import open_days
from sunahead_train.presets.published.time_shift import index_at_frames
from support.commands import sunahead

SITE = """\
version: 1
site: {name: roof, latitude: 37.4, longitude: -122.2, timezone: America/Los_Angeles}
plant: {dc_kw: 30}
"""


@pytest.mark.parametrize("second", [0, 10, 50])
def test_skippds_means_of_the_following_minute_label_a_frame_with_the_power_at_its_moment(
    tmp_path, monkeypatch, second
):
    """Power rises by 1 kW a minute from 10 kW at the first frame, so each reading is half a kW ahead."""
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(SITE)
    with h5py.File("skippd.hdf5", "w") as file:
        file["test/images_log"] = np.random.default_rng(0).integers(0, 256, (6, 64, 64, 3), np.uint8)
        file["test/pv_log"] = 10.5 + np.arange(6)
    first = datetime.fromisoformat(f"2018-06-12T13:00:{second:02}")
    np.save("times_test.npy", np.array([first + timedelta(minutes=n) for n in range(6)]))
    sunahead(
        "dataset",
        "import",
        "--site",
        "site.yaml",
        "--out",
        "set",
        "--skippd",
        "skippd.hdf5",
        "--group",
        "test",
    )
    (day,) = open_days(["set"])
    plant = Plant(day.site)
    labels_kw = plant.to_power(index_at_frames(day, [1, 2, 3, 4]), plant.clear_sky(day.frame_times_s[1:5]))
    assert labels_kw == pytest.approx([11, 12, 13, 14], abs=0.03)
    assert day.meter().values.tolist() == [10.5 + n for n in range(6)]  # scores keep the papers' values


@pytest.mark.parametrize(
    ("file_name", "times_name"),
    [
        ("test_set_2019nov_dec.hdf5", "times_curr_test_2019nov_dec.npy"),
        ("video_prediction_dataset.hdf5", "times_curr_test.npy"),
    ],
)
def test_skygpts_overlapping_windows_give_each_minute_once(tmp_path, monkeypatch, file_name, times_name):
    monkeypatch.chdir(tmp_path)
    minutes = np.array([[17], [15], [60]]) + np.arange(
        -15, 16
    )  # both the colour and the power tell the minute
    pictures = np.zeros((*minutes.shape, 8, 8, 3), np.uint8) + np.uint8([0, 0, 200])
    pictures[..., 0] = minutes[..., None, None]
    with h5py.File(file_name, "w") as file:
        file["test/images_log"], file["test/images_pred"] = np.split(pictures, [16], 1)
        file["test/pv_log"], file["test/pv_pred"] = np.split(minutes / 4, [16], 1)
    noon = datetime.fromisoformat("2019-11-12T12:00")
    np.save(times_name, np.array([noon + timedelta(minutes=int(n)) for n in minutes[:, 15]]))
    Path("site.yaml").write_text(SITE)
    with skippd_recording(Path(file_name), "test", load_site("site.yaml")) as recording:
        expected = [*range(33), *range(45, 76)]
        noon_s = datetime.fromisoformat("2019-11-12T12:00-08:00").timestamp()
        assert (
            ((recording.stamps_s - noon_s) / 60).tolist() == (4 * recording.power.values).tolist() == expected
        )
        assert [recording.read(number).images[0][0, 0, 0] for number in range(64)] == expected
