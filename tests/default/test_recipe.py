import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.sampling.expert import history_inputs
from sunahead.sampling.fields.sampler import FieldSampler
from sunahead.sampling.history import MINUTES, PAST_MIN
from sunahead_export.onnx_graphs import export_graphs
from sunahead_export.tensorrt_rules import broken_rules
from sunahead_train.default import recipe, store
from sunahead_train.default.baseline import UncachedBackend
from sunahead_train.default.expert import quantile_loss
from sunahead_train.default.field_training import draw_field_batch, field_loss
from sunahead_train.default.following import followed_arrays
from sunahead_train.default.generator import FLOW, Start
from sunahead_train.default.head import SEEN_SHAPES
from sunahead_train.default.head_training import WHOLE, head_arrays, head_batch
from sunahead_train.default.material import Material
from sunahead_train.default.meter_cases import Cases, as_random_plant, impaired, meter_arrays
from sunahead_train.default.simulated import simulated_stretch
from sunahead_train.loop.run import Run, to_tensors
from sunahead_train.loop.training import train_model
from sunahead_train.presets.default import DEFAULT
from sunahead_train.presets.torch_backend import TorchBackend
from support.drifting_sky import drifting_skies, history_of
from support.training import wavy_day

CONFIG = DEFAULT.sizes["tiny"] | {"folds": 2}
CPU = torch.device("cpu")


def short_day(date, swing):
    day = wavy_day(date, swing=swing)
    return replace(day, frames=day.frames[:6], frame_times_s=day.frame_times_s[:6])


@pytest.fixture(scope="module")
def trained():
    """The model, and for each stage the arguments that it was fitted with."""
    days = [
        short_day("2025-05-20", 0.3),
        short_day("2025-05-21", 0.1),
        wavy_day("2025-05-22", "other", camera=False),
    ]
    run, stages = Run(days, [], 300), {}
    fit = run.fit

    def noting(stage, module, loss, batch, *rest, **options):
        stages[stage] = (loss, batch)
        return fit(stage, module, loss, batch, *rest, **options)

    run.fit = noting
    return train_model(DEFAULT, CONFIG, run), stages, days


@pytest.mark.parametrize(
    ("stage", "part"), [("see", "seer"), ("fields", "generator"), ("expert", None), ("head", None)]
)
def test_every_part_learns(trained, stage, part):
    model, stages, _ = trained
    loss, batch = stages[stage]
    torch.manual_seed(0)
    fresh = DEFAULT.build(CONFIG).eval()
    if stage == "head":
        fresh.expert = model.expert

    def total(whose):
        torch.manual_seed(0)
        batches = [to_tensors(batch(np.random.default_rng(seed)), CPU) for seed in range(3)]
        found = [loss.func(getattr(whose, part) if part else whose, each) for each in batches]
        return sum(float(sum(terms.values()) if isinstance(terms, dict) else terms) for terms in found)

    with torch.no_grad():
        assert total(model) < 0.99 * total(fresh)


def test_each_fold_leaves_out_the_day_that_it_scores_and_the_last_stage_takes_all(trained):
    model, stages, days = trained

    def days_in(stage):
        mix = stages[stage][1].args[0]
        series = np.concatenate([cases.arrays["series"][:, 0] for cases, _ in mix])
        return [bool(np.isin(day.index[400:420].astype(np.float32), series).all()) for day in days[:2]]

    for part in ("expert", "head"):
        assert days_in(part) == [False, False]
        assert [days_in(f"fold{number}-{part}") for number in (0, 1)] == [[True, False], [False, True]]
        assert days_in(f"real-{part}") == [True, True]
    assert list(model.record["cross_validation"]) == ["demo/2025-05-21", "demo/2025-05-20"]
    assert set(model.calibration) == {"camera+meter", "camera", "meter", "climatology"}


def test_the_head_meets_each_real_day_twice(trained):
    rows = trained[1]["real-head"][1].args[0][1][0].arrays["row"]
    once = sum(
        map(len, (cases["row"] for cases in Material(trained[0], Run(trained[2], [], 1)).head_cases.values()))
    )
    assert len(rows) == 2 * once > 0


def test_real_frames_train_the_generator_beside_simulated_ones(trained):
    groups = trained[1]["fields"][1].args[0]
    assert [len(days) for days, _ in groups] == [CONFIG["simulated_camera_days"], 2]


@pytest.mark.parametrize(
    ("term", "name"), [("flow", "flow_out"), ("pairs", "exit.weight"), ("pixels", "encoder.whole.2.weight")]
)
def test_each_term_of_the_generators_loss_reaches_its_weights(trained, term, name):
    generator, batch = trained[0].generator, trained[1]["fields"][1](np.random.default_rng(0))
    batch["shown"][:, 3:] = 1  # so short a run trusts no pixel yet
    loss = field_loss(generator, to_tensors(batch, CPU))[term]
    assert torch.autograd.grad(loss, generator.get_parameter(name))[0].abs().max() > 0


def test_a_pixel_is_labelled_with_the_frame_at_its_lead():
    times_s = 60.0 * np.arange(12)
    day = {"time_s": times_s, "sun": np.tile([0, 0, 1.0], (12, 1)), "neutral": np.zeros(12)}
    day |= dict.fromkeys(("fields", "motion", "winds"), times_s)
    day["shown"] = np.broadcast_to(times_s[:, None, None, None], (12, 5, 64, 64))
    batch = draw_field_batch([([day], 1)], 5, np.random.default_rng(0))
    assert batch["leads_min"].min() > 0
    np.testing.assert_allclose(batch["shown"][:, 0], batch["fields"][:, None] + 60 * batch["leads_min"])


def test_cached_sampling_on_onnx_runtime_equals_uncached_sampling_in_pytorch(trained):
    model, history = trained[0], history_of(drifting_skies((0.15, 0.05), range(0, 12, 3)))
    graphs = export_graphs(model)
    assert [rule for graph in graphs.values() for rule in broken_rules(graph)] == []
    cached, uncached = (
        FieldSampler(model.sampling(), backend).sample(history, 32, np.random.default_rng(0))
        for backend in (OnnxRuntimeBackend(graphs), UncachedBackend(model))
    )
    assert cached.quantiles == pytest.approx(uncached.quantiles, abs=2e-3)


def test_training_sees_what_the_device_sees(trained):
    model, day, given = trained[0], store.simulated_stretches(2)[1].day, {}
    backend = TorchBackend(model)
    cases = head_arrays(day, followed_arrays(day, model.seer), backend, 1000, np.random.default_rng(0))
    batch, run = head_batch(Cases(cases).take(np.array([9])), WHOLE), backend.run
    backend.run = lambda graph, inputs: given.update(inputs) or run(graph, inputs)
    sampler, row = FieldSampler(model.sampling(), backend), cases["row"][9]
    for each in cases["row"][:10]:
        sampler.sample(day.history(each), 32, np.random.default_rng(0))
    for name in (*history_inputs(day.history(row)), *SEEN_SHAPES):
        is_sampled = name in ("light", "cues")
        assert np.abs(batch[name] - given[name]).mean() < (0.05 if is_sampled else 1e-3), name
    assert batch["truth"][0, :5] == pytest.approx(day.future_index(row)[:5])


def test_the_ac_limit_comes_last_in_the_loss():
    def loss(quantile, headroom):
        batch = {
            "truth": torch.ones(1, 60),
            "clear_sky": torch.ones(1, 180),
            "headroom": torch.full((1, 180), headroom),
        }
        return float(quantile_loss(torch.full((1, 1, 23), quantile), np.array([5]), batch))

    assert loss(1.3, 0.3) == pytest.approx(0.1 * loss(1.3, -0.6), rel=1e-3)


def test_a_pyranometer_becomes_plants_of_which_some_clip():
    arrays = meter_arrays(wavy_day(camera=False))
    plants = [as_random_plant(arrays, np.random.default_rng(seed))["series"] for seed in range(12)]
    clipped = [series for series in plants if series[:, 3].max() > 0]
    assert 0 < len(clipped) < len(plants)
    assert all(np.nanmax(series[series[:, 3] > 0, 0]) < 1.01 for series in clipped)


def test_impaired_meters_include_one_reading_none_and_means_over_an_interval():
    index = np.tile(MINUTES[:PAST_MIN].astype(float), (400, 1))
    pasts = impaired(index, np.random.default_rng(0))
    assert {0, 1, 8} <= set(np.isfinite(pasts).sum(1))
    lags = (index - pasts)[:, 60:]
    assert {0, 2, 7} <= set(lags[np.isfinite(lags)]) <= {0, 0.5, 2, 4.5, 7, 14.5, 29.5}


def test_more_days_get_more_steps_and_fewer_simulated_cases(trained):
    model, day = trained[0], trained[2][0]

    def steps(days, budget=CONFIG["steps"]):
        return recipe._steps(model, Run([], [], budget), recipe.BUDGET, [day] * days)

    assert steps(1) == steps(12) == CONFIG["steps"]
    assert steps(500) > 15 * CONFIG["steps"]
    assert steps(500, budget=77) == 77
    material = Material(model, Run([day], [], 1))
    (_, simulated), (_, one) = material.meter_mix([day])
    assert material.meter_mix([day] * 400)[1][1] == 20 * one > simulated


def test_simulated_skies_come_back_from_the_cache_unchanged(tmp_path, monkeypatch):
    made = simulated_stretch(2)
    monkeypatch.setattr(store, "_folder", lambda: tmp_path)
    monkeypatch.setattr(store, "simulated_stretch", lambda number: made)
    store.simulated_stretches(1)
    monkeypatch.setattr(store, "simulated_stretch", None)
    (kept,) = store.simulated_stretches(1)
    np.testing.assert_equal(
        [kept.truth, kept.day.frames, kept.day.index], [made.truth, made.day.frames, made.day.index]
    )
    assert json.loads(kept.day.site.model_dump_json()) == json.loads(made.day.site.model_dump_json())


def test_the_caution_is_fitted(trained):
    assert trained[0].caution.slopes.abs().min() > 0


def test_the_learned_flow_bends_the_noise():
    generator, ones = DEFAULT.build(CONFIG).generator, torch.ones(1, 1, 1, 1)
    generator.flow_in.data.zero_()
    generator.flow_out.data.fill_(1 / FLOW)
    drawn = generator.finish(Start(0 * ones, ones, ones, ones.expand(1, FLOW, 1, 1)))
    assert drawn.item() == pytest.approx(1 + np.pi / 2)
