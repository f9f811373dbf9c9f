from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch

from sunahead_train.loop.cache import computed_once, prepared_days
from sunahead_train.loop.run import Run
from sunahead_train.loop.workers import Workers
from sunahead_train.presets.published.regressor import Regressor
from support.pulsing_sky import pulsing_day, trained


@pytest.fixture
def days():
    return [pulsing_day(0), pulsing_day(1)]


def prepare(out, days, **settings):
    """Return the arrays, and the dates that had to be prepared for them."""
    dates = []

    def doubled(day):
        dates.append(day.date)
        return {"doubled": (2 * day.index).astype(np.float16), "count": np.array(7), "none": np.zeros((0, 3))}

    return prepared_days(Run([], [], 1, out=out, **settings), "doubled", days, doubled), dates


def test_a_day_is_prepared_again_only_if_it_changed_or_its_file_is_damaged(tmp_path, days):
    expected, _ = prepare(None, days)
    assert len(prepare(tmp_path, days)[1]) == 2
    kept, dates = prepare(tmp_path, days)
    assert dates == []
    np.testing.assert_equal(kept, expected)
    for change in ({"frames": days[1].frames[:, ::-1]}, {"index": days[1].index / 2}):
        assert prepare(tmp_path, [days[0], replace(days[1], **change)])[1] == [days[1].date]
    del kept
    for path in tmp_path.rglob("*.safetensors"):
        path.write_bytes(path.read_bytes()[:-9])
    assert len(prepare(tmp_path, days)[1]) == 2


def test_the_processes_of_a_machine_share_the_work_and_get_the_days_in_order(tmp_path, days):
    with ThreadPoolExecutor() as pool:
        ranks = list(pool.map(lambda n: prepare(tmp_path, days, workers=Workers(rank=n, count=3)), range(3)))
    assert sorted(date for _, dates in ranks for date in dates) == [day.date for day in days]
    for arrays, _ in ranks:
        np.testing.assert_equal(arrays, prepare(None, days)[0])


def test_slow_results_are_computed_once(tmp_path):
    first = computed_once(Run([], [], 1, out=tmp_path), "squares", 3, lambda n: {"square": np.array([n * n])})
    again = computed_once(Run([], [], 1, out=tmp_path), "squares", 3, None)
    assert first["square"].tolist() == again["square"].tolist() == [[0], [1], [4]]


def test_a_published_preset_resumes_from_its_cache_to_the_weights_it_gets_without_one(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    recipe = ("pixel-diffusion", "regressor.generated_share=0.5", "fit_cases=2", "futures=1")
    expected = trained(*recipe, steps=4).state_dict()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Regressor, "fit", stop)
        trained(*recipe, steps=4, out=tmp_path)
    assert {path.stem for path in (tmp_path / "cache").iterdir()} == {"frames-16px", "generated-frames"}
    monkeypatch.setattr("sunahead_train.presets.published.cases.resized", None)
    torch.testing.assert_close(trained(*recipe, steps=4, out=tmp_path).state_dict(), expected, rtol=0, atol=0)
    assert not (tmp_path / "cache").exists()
