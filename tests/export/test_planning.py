"""What export says before it starts, and scoring on a device that ONNX Runtime does not have."""

import copy
import re
import zipfile
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from sunahead.bundles.bundle import read_bundle, write_bundle
from sunahead.errors import SunaheadError
from sunahead.forecasting.blend import EVEN_BLEND
from sunahead_export import measuring, pipeline, sizing
from sunahead_export.pipeline import Export, Plan
from sunahead_train import timing
from sunahead_train.data.store import write_day
from sunahead_train.loop.checkpoint import save_model
from sunahead_train.presets.torch_backend import TorchBackend
from support.commands import sunahead
from support.pulsing_sky import untrained
from support.training import TOY, TOY_CONFIG, register_toy, wavy_day

DAYS = [wavy_day("2025-05-20"), wavy_day("2025-05-21")]
PLAN = Plan("toy", 1, prune=0, cases=3, steps=0, tolerance=9)


def toy(width=32):
    torch.manual_seed(0)
    model = TOY.build(TOY_CONFIG | {"network": {"width": width}}).eval()
    model.calibration = {"camera+meter": EVEN_BLEND}
    return model


def scores(model, plan=PLAN):
    export = Export(TOY, model, DAYS[:1], DAYS[1:], plan)
    export.run()
    return [stage.measured.networks_crps for stage in export.stages.done]


def test_a_gpus_scores_come_from_pytorch_and_equal_those_of_the_graphs_at_each_precision(monkeypatch, capsys):
    expected = scores(toy())
    assert re.search(
        r"A forecast takes about .* on cpu, so expect .*Scoring", capsys.readouterr().err, re.DOTALL
    )
    monkeypatch.setattr(Plan, "scores_in_pytorch", True)
    monkeypatch.setattr(measuring, "OnnxRuntimeBackend", lambda graphs: graphs and pytest.fail("on the CPU"))
    dense, int8, half = scores(toy())
    assert dense != half and [dense, half] == pytest.approx(expected[::2], rel=1e-4)
    assert abs(int8 - expected[1]) < abs(dense - expected[1]) / 10


def test_graphs_that_differ_from_the_scored_model_are_refused(monkeypatch):
    def another(model):
        other = copy.deepcopy(model)
        other.network.head[-1].bias.data += 0.2
        return other

    monkeypatch.setattr(Plan, "scores_in_pytorch", True)
    monkeypatch.setattr(pipeline, "with_half_weights", another)
    with pytest.raises(SunaheadError, match="ONNX Runtime and PyTorch disagree"):
        scores(toy(), replace(PLAN, precision="fp16", cases=1))


def test_the_expected_size_is_near_the_real_one(tmp_path):
    model = toy(1024)
    expected_mb = float(re.search(r"about ([\d.]+) MB", sizing.check_size(model, "fp16", True, 0))[1])
    bundle = Export(TOY, model, DAYS[:1], DAYS[1:], replace(PLAN, precision="fp16", cases=1)).run()
    write_bundle(bundle, tmp_path / "toy.bundle")
    with zipfile.ZipFile(tmp_path / "toy.bundle") as archive:
        assert sum(entry.file_size for entry in archive.infolist()) / 1e6 == pytest.approx(
            expected_mb, rel=0.15
        )


def test_a_bundle_that_would_be_too_large_is_refused_before_any_work(tmp_path, monkeypatch):
    register_toy(monkeypatch)
    save_model(tmp_path, TOY, toy(1024))  # 1.0 MB of weights, and no data to export with
    command = (
        "export",
        tmp_path,
        "--out",
        tmp_path / "new" / "toy.bundle",
        "--precision",
        "fp16",
        "--prune",
        0,
    )
    for limit, options, message in [
        (0.9e6, (), "The graph 'forecast' has 1 MB of weights"),
        (1.2e6, (), "past the limit.*--no-fallback"),
        (1.2e6, ("--no-fallback",), "data that .* was trained on is not here"),
    ]:
        monkeypatch.setattr(sizing, "MAX_BYTES", limit)
        with pytest.raises(SunaheadError, match=message):
            sunahead(*command, *options)


def test_a_run_without_power_is_scored_on_the_presets_simulated_days(tmp_path, monkeypatch):
    preset, model = replace(TOY, stand_in_days=lambda: DAYS), toy()
    monkeypatch.setattr("sunahead_train.presets.registry.all_presets", lambda: {"toy": preset})
    filmed = wavy_day(name="no-meter")
    write_day(tmp_path / "set", replace(filmed, power=np.nan * filmed.power, index=np.nan * filmed.index))
    model.record["training_days"] = [filmed.name]
    save_model(tmp_path / "run", preset, model)
    options = ("--data", tmp_path / "set", "--prune", 0, "--precision", "fp32", "--cases", 1)
    assert "simulated days" in sunahead(
        "export", tmp_path / "run", "--out", tmp_path / "toy.bundle", *options
    )
    assert read_bundle(tmp_path / "toy.bundle").manifest.training["export"]["days"] == [DAYS[1].name]


def test_a_bundle_past_a_devices_default_limit_names_the_setting():
    assert sizing.device_limit_note(250_000_000) == ""
    assert "updates.max_bundle_mb of at least 251" in sizing.device_limit_note(250_000_001)


def test_a_forecasts_time_is_that_of_all_its_runs_though_each_graph_runs_only_twice(monkeypatch):
    model, runs = untrained("videogpt"), Counter()

    class OneSecondARun(TorchBackend):
        def run(self, graph, inputs):
            runs[graph] += 1
            return super().run(graph, inputs)

    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=runs.total))
    monkeypatch.setattr(timing, "expert_quantiles", lambda *_: None)
    seconds = timing.forecast_seconds(
        model.sampling(), OneSecondARun(model), DAYS[0].history(DAYS[0].cases()[9]), 8
    )
    # One context; two batches of 32 tokens in 8 rows, each decoded once; eight futures read.
    assert seconds == 1 + 2 * (32 + 7 + 1) + 8 and set(runs.values()) == {2}
    assert [timing.duration_text(s) for s in (0.123, 90, 600, 3e4, 3.5e6)] == [
        *("0.12 seconds", "90 seconds", "10 minutes", "8 hours", "41 days")
    ]
