"""That the benchmark measures the right things. No test here depends on how fast the machine is."""

import json
from types import SimpleNamespace

import pytest

from sunahead import SunaheadError
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.benchmarking import bench, processes
from sunahead.benchmarking.forecasts import time_forecasts
from sunahead.benchmarking.stopwatch import Stopwatch
from sunahead.benchmarking.text import as_text
from support.bundles import saved, tiny_bundle
from support.commands import sunahead
from support.forecasting import RandomWalks
from support.gpu import fake_gpu  # noqa: F401


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    monkeypatch.setattr("sunahead.benchmarking.forecasts.SKY_HISTORY_MIN", 3)
    monkeypatch.setattr(bench, "BRACKET_PX", 256)
    monkeypatch.setattr(bench, "entry_points", lambda group: [])


def test_a_stage_leaves_out_the_stages_inside_it():
    watch = Stopwatch(iter([0, 1, 3, 4, 8, 10]).__next__)
    watch.new_lap()
    with watch.stage("outer"):
        for _ in range(2):
            with watch.stage("inner"):
                pass
    assert watch.laps == [{"outer": 4, "inner": 6}]


def test_the_default_model_stage_by_stage_with_baselines(monkeypatch):
    def without_torch():
        raise ModuleNotFoundError(name="torch")

    points = [
        SimpleNamespace(
            name="slow", load=lambda: lambda bundle: RandomWalks(bundle.manifest.sampling.reach_min)
        ),
        SimpleNamespace(name="for-others", load=lambda: lambda bundle: None),
        SimpleNamespace(name="absent", load=without_torch),
    ]
    monkeypatch.setattr(bench, "entry_points", lambda group: points)
    result = json.loads(sunahead("bench", "--runs=1", "--json"))
    forecast, (slow, absent) = result["forecast"], result["baselines"]
    assert (forecast["futures"], result["more_futures"]["futures"]) == (32, 320)
    assert {"decode the frame", "rectify", "graph expert", "graph sample", "message"} <= forecast[
        "stages"
    ].keys()
    total_ms = forecast["total"]["median_ms"]
    assert sum(each["median_ms"] for each in forecast["stages"].values()) == pytest.approx(total_ms, abs=0.02)
    assert "graph sample" not in slow["stages"]
    assert slow["times_slower"] == pytest.approx(slow["total"]["median_ms"] / total_ms, abs=0.01)
    assert absent == {"name": "absent", "error": "needs torch (the train extra)"}
    assert result["peak_memory_mb"] > 50 and result["machine"]["cores"] >= 1
    assert "Baseline slow" in as_text(result)


def test_a_model_that_does_not_run_is_not_timed():
    bundle = tiny_bundle()
    with pytest.raises(SunaheadError, match="nothing to time"):
        time_forecasts(bundle, OnnxRuntimeBackend({"expert": bundle.graphs["expert"]}), 2, 1)


def test_each_tensorrt_precision_is_timed_unless_it_is_wrong(fake_gpu, monkeypatch, tmp_path):  # noqa: F811
    monkeypatch.setattr(bench, "run_isolated", lambda function, *args, **_: function(*args))
    fake_gpu.set(wrong=["fp16"])
    path = saved(tmp_path, tiny_bundle(precisions=("int8", "fp16", "fp32")))
    result = bench.run_bench(path, 2, 1, full=False, announce=print)
    outcomes = [(each["name"], "total" in each) for each in result["tensorrt"]]
    assert outcomes == [("tensorrt-int8", True), ("tensorrt-fp16", False), ("tensorrt-fp32", True)]
    assert "With tensorrt-fp16: not timed" in as_text(result)


def test_a_replay_is_measured_in_a_process_of_its_own(monkeypatch, tmp_path):
    monkeypatch.setattr(processes, "REPLAY_DAYS", (2,))
    monkeypatch.setattr(processes, "REPLAY_HOURS", 1)
    (measured,) = processes.measure_replays(saved(tmp_path, tiny_bundle()))
    assert measured["days"] == 2
    assert measured["peak_memory_mb"] > 50
