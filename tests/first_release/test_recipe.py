import numpy as np
import pytest
import torch

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.sampling.expert import history_inputs
from sunahead.sampling.first_release.sun_views import view_inputs
from sunahead.sampling.registry import make_sampler
from sunahead_export.onnx_graphs import export_graphs
from sunahead_export.tensorrt_rules import broken_rules
from sunahead_train.first_release import losses, store
from sunahead_train.first_release.baseline import EagerSampler
from sunahead_train.first_release.cases import Cases, day_arrays
from sunahead_train.first_release.prediction import predict
from sunahead_train.first_release.simulated import simulated_day
from sunahead_train.loop.run import Run, to_tensors
from sunahead_train.loop.training import train_model
from sunahead_train.presets.default import FIRST_RELEASE
from sunahead_train.presets.torch_backend import TorchBackend
from support.drifting_sky import drifting_skies, history_of
from support.training import wavy_day


@pytest.fixture(scope="module")
def model():
    days = [wavy_day("2025-05-20"), wavy_day("2025-05-21"), wavy_day("2025-05-22", "other", camera=False)]
    return train_model(FIRST_RELEASE, {**FIRST_RELEASE.sizes["tiny"], "folds": 2}, Run(days, [], 320))


@pytest.fixture(scope="module")
def simulated_batch():
    cases = store.simulated_cases(4, camera=True)
    return to_tensors(cases.take(np.arange(len(cases)), skies=True), torch.device("cpu"))


@pytest.fixture(scope="module")
def graphs(model):
    return export_graphs(model)


@pytest.mark.parametrize(
    "loss",
    [
        losses.expert_loss,
        losses.autoencoder_loss,
        losses.direct_loss,
        losses.outlook_loss,
        losses.generator_loss,
    ],
)
def test_every_part_learns(model, simulated_batch, loss):
    def total(which):
        torch.manual_seed(0)
        terms = loss(which.eval(), simulated_batch)
        return float(sum(terms.values()) if isinstance(terms, dict) else terms)

    with torch.no_grad():
        assert total(model) < 0.97 * total(FIRST_RELEASE.build(model.config))


def test_the_blend_is_fitted_on_days_left_out(model):
    assert set(model.record["cross_validation"]) == {"demo/2025-05-20", "demo/2025-05-21"}
    assert set(model.calibration) == {"camera+meter", "camera", "meter", "climatology"}


def test_graphs_keep_to_tensorrts_rules(graphs):
    assert [rule for graph in graphs.values() for rule in broken_rules(graph)] == []


def test_cached_sampling_on_onnx_runtime_equals_uncached_sampling_in_pytorch(model, graphs):
    history = history_of(drifting_skies((0.15, 0.05), range(0, 20, 3)))
    cached = make_sampler(model.sampling(), OnnxRuntimeBackend(graphs)).sample(
        history, 6, np.random.default_rng(0)
    )
    uncached = EagerSampler(model).sample(history, 6, np.random.default_rng(0))
    assert cached.paths.std(0).min() > 1e-3
    assert cached.paths == pytest.approx(uncached.paths, abs=1e-4)
    assert cached.quantiles == pytest.approx(uncached.quantiles, abs=1e-4)


def test_training_sees_what_the_device_sees(model):
    first, day = simulated_day(0), simulated_day(1)
    cases = Cases.join([day_arrays(first, True), day_arrays(day, True)], simulated=False)
    row = day.cases(meter=False)[-1]
    batch, history = cases.take(np.array([len(cases) - 1]), skies=True), day.history(row)
    batch["picture"] = batch["pictures"][:, 0] / 255
    expected = history_inputs(history) | {name: value[None] for name, value in view_inputs(history).items()}
    del expected["headroom"]  # which this model does not take
    for name, value in expected.items():
        assert batch[name] == pytest.approx(value, abs=3e-3), name
    assert batch["truth"][0, :5] == pytest.approx(day.future_index(row)[:5])

    found = predict(model, Cases.join([day_arrays(day, True)], False), True, 1, np.random.default_rng(0))
    sampler = make_sampler(model.sampling(), TorchBackend(model))
    futures = sampler.sample(day.history(day.cases(meter=False)[0]), 32, np.random.default_rng(0))
    assert np.sort(found["direct"][0]) == pytest.approx(futures.quantiles, abs=3e-3)


def test_the_head_has_no_spread_of_its_own(model):
    head = model.graphs()["power"]
    paths = head.run(head.inputs.values())["paths"]  # every future the same
    assert torch.allclose(paths, paths[:, :1], atol=1e-6)


def test_sunniness_is_read_off_the_curve_and_back(model):
    curves = torch.linspace(-0.5, 0.6, 23).expand(1, 1, 3, 23)
    sunniness = torch.tensor([[[-1.645, 0, 9]]])  # the 5 % and 50 % levels, and beyond the last
    changes = model.head.along(sunniness, curves)
    assert changes.flatten().tolist() == pytest.approx([-0.4, 0.05, 0.6], abs=1e-3)
    assert model.head.score_of(changes, curves).flatten().tolist() == pytest.approx(
        [-1.645, 0, 2.326], abs=1e-2
    )


def test_simulated_cases_come_back_from_the_cache_unchanged(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "DAYS_A_FILE", 2)
    monkeypatch.setattr(store, "_folder", lambda: tmp_path)
    made = store.simulated_cases(2, camera=False)
    monkeypatch.delattr(store, "simulated_day")
    np.testing.assert_equal(store.simulated_cases(2, camera=False).arrays, made.arrays)
