import copy
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.backends.reference import check_references
from sunahead.bundles.bundle import read_bundle
from sunahead.errors import SunaheadError
from sunahead.forecasting.blend import EVEN_BLEND
from sunahead_export import pipeline
from sunahead_export.pipeline import Export, Plan
from sunahead_train.data.store import write_day
from sunahead_train.loop.run import Run
from sunahead_train.loop.training import train_model
from support.commands import sunahead
from support.training import TOY, TOY_CONFIG, register_toy, wavy_day

DAYS = [wavy_day("2025-05-20"), wavy_day("2025-05-21")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("export")


@pytest.fixture(scope="module")
def trained(folder):
    for day in DAYS:
        write_day(folder / "set", day)
    return train_model(TOY, TOY_CONFIG, Run(DAYS[:1], [], 120, out=folder / "run"), data=[folder / "set"])


@pytest.fixture
def model(trained):
    model = copy.deepcopy(trained)
    model.calibration = {"camera+meter": EVEN_BLEND}
    return model


def export(model, preset=TOY, **plan):
    return Export(preset, model, DAYS[:1], DAYS[1:], Plan("toy", 1, **{"cases": 10, "steps": 0, **plan}))


def names(export):
    return [stage.name for stage in export.stages.done]


def test_one_command_goes_through_every_stage(trained, folder, monkeypatch):
    register_toy(monkeypatch)
    options = [
        "--prune",
        0.5,
        "--sparse",
        "--qat",
        "--tolerance",
        999,
        "--version",
        7,
        "--cases",
        12,
        "--steps",
        8,
    ]
    printed = sunahead("export", folder / "run", "--out", folder / "my model.bundle", *options)
    bundle = read_bundle(folder / "my model.bundle")
    record = bundle.manifest.training["export"]
    assert (bundle.manifest.label, bundle.precisions) == ("my-model-7", ["int8", "fp16"])
    assert record["days"] == ["demo/2025-05-21"] and len(bundle.manifest.calibration) == 4
    dense, pruned, _, int8, _ = record["stages"]
    assert pruned["multiply_adds"] < 0.55 * dense["multiply_adds"]
    assert int8["size_bytes"] == sum(map(len, bundle.graphs.values())) < 0.5 * dense["size_bytes"]
    assert len({stage["crps"] for stage in record["stages"]}) == 5
    for stage in record["stages"]:
        (row,) = (line for line in printed.splitlines() if line.startswith(f"{stage['stage']}  "))
        assert f"{100 * stage['crps']:.3f}" in row
    for precision in bundle.precisions:
        assert check_references(bundle, precision, OnnxRuntimeBackend(bundle.graphs_at(precision))) == 0


def test_past_the_tolerance_the_old_bundle_stays(trained, folder, monkeypatch):
    register_toy(monkeypatch)
    out = folder / "old.bundle"
    out.write_bytes(b"old")
    with pytest.raises(
        SunaheadError, match=r"after the stage '2:4 sparse', .*CRPS is [\d.]+ % worse.*--sparse"
    ):
        sunahead("export", folder / "run", "--out", out, "--prune", 0, "--sparse", "--steps", 0, "--cases", 8)
    assert out.read_bytes() == b"old"


def shift(model, amount):
    return model.network.head[-1].bias.data.add_(amount).numel()


def test_pruning_that_was_not_asked_for_is_undone_if_it_costs_too_much(model, monkeypatch):
    monkeypatch.setattr(pipeline, "prune_channels", lambda student, *_: shift(student, 0.3))
    attempt = export(model, precision="fp16")
    bundle = attempt.run()
    assert names(attempt) == ["dense FP32", "FP16"]
    assert bundle.graphs_at("fp32") == attempt.stages.done[0].bundle.graphs


@pytest.mark.parametrize(("cure", "last"), [(-0.3, "pruned, recovered"), (0.3, "pruned")])
def test_the_presets_own_recovery_is_kept_if_it_helps_and_the_parent_is_untouched(
    model, monkeypatch, cure, last
):
    monkeypatch.setattr(pipeline, "prune_channels", lambda student, *_: shift(student, 0.3))
    before, runs = copy.deepcopy(model.state_dict()), []
    preset = replace(TOY, fine_tune=lambda student, run: (runs.append(run), shift(student, cure)))
    attempt = export(model, preset, prune=0.5, precision="fp32", steps=3)
    with pytest.raises(SunaheadError) if cure > 0 else nullcontext():
        attempt.run()
    assert names(attempt)[-1] == last
    assert [(run.steps, run.training, run.fine_tuning) for run in runs] == [(3, DAYS[:1], True)]
    torch.testing.assert_close(model.state_dict(), before)


@pytest.mark.parametrize("at_once", [True, False])
def test_a_layer_that_int8_would_ruin_stays_in_floating_point(model, monkeypatch, at_once):
    """It is caught by its own error or, failing that, by the CRPS."""
    if not at_once:
        monkeypatch.setattr(pipeline, "SENSITIVE_ERROR", 100)
    model.network.sky[3].bias.data[0], model.network.head[0].weight.data[:, 0] = 500, 0
    bundle = export(model, prune=0, fallback=False).run()
    assert bundle.manifest.training["export"]["float_layers"] == ["network.head.0"]
    assert bundle.precisions == ["int8"]


def test_a_model_may_ignore_an_input_and_borrow_the_shipped_expert(model):
    forecast = model.graphs()["forecast"]
    model.network.register_forward_pre_hook(lambda _, given: given[:2])
    inputs = forecast.inputs | {"known": torch.ones(1, 2)}
    model.graphs = lambda: {"forecast": replace(forecast, inputs=inputs)}
    bundle = export(model, prune=0, precision="fp16").run()
    assert (bundle.graphs.keys(), bundle.fallbacks["fp32"].keys()) == ({"forecast", "expert"}, {"forecast"})
    assert bundle.manifest.training["export"]["stages"][-1]["size_bytes"] == len(bundle.graphs["forecast"])


def test_a_graph_that_breaks_tensorrts_rules_is_refused(model):
    model.network.register_forward_hook(lambda _, __, values: values + torch.randn_like(values))
    with pytest.raises(SunaheadError, match="'forecast': the operator RandomNormalLike is not allowed"):
        export(model).run()


def test_a_branch_that_tracing_missed_is_refused(model):
    model.network.register_forward_hook(lambda _, given, values: values + 0.2 if given[0].any() else values)
    with pytest.raises(SunaheadError, match="ONNX Runtime and PyTorch disagree"):
        export(model).run()


def test_mistakes_are_named_before_any_work(trained, folder, monkeypatch):
    register_toy(monkeypatch)
    monkeypatch.chdir(folder)
    write_day(Path("meter-only"), wavy_day(camera=False))
    for arguments, message in {
        "run --out run/model.safetensors": "would be lost",
        "run --out x.bundle --qat --precision fp16": "--qat trains for INT8",
        "run --out x.bundle --name a/b": "--name takes",
        "run --out x.bundle --data meter-only": "both frames and power",
        "set --out x.bundle": "no trained model",
    }.items():
        with pytest.raises(SunaheadError, match=message):
            sunahead("export", *arguments.split())
