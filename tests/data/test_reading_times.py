from datetime import datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
import pytest

from sunahead.solar.plant import Plant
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
