"""What the published presets' options do, and how they refuse."""

import dataclasses

import numpy as np
import pytest
import torch

from sunahead.errors import SunaheadError
from sunahead.imaging.grid import grid_pixels
from sunahead.sampling.frames.inputs import regressor_inputs
from sunahead.sampling.frames.settings import Scale
from sunahead.sampling.history import NOW
from sunahead_train.data.day import make_day
from sunahead_train.loop.checkpoint import load_model
from sunahead_train.loop.run import Run
from sunahead_train.presets.published import PRESETS
from sunahead_train.presets.published.cases import Cases, labels
from sunahead_train.presets.published.folds import Folds
from sunahead_train.presets.published.forecaster import rotated
from sunahead_train.presets.published.mixture_fit import fit_gaussians, index_histogram
from sunahead_train.presets.published.options import REGRESSORS
from sunahead_train.presets.published.regressor import Regressor
from sunahead_train.presets.published.time_shift import search_time_shift
from sunahead_train.presets.registry import find_preset
from support.pulsing_sky import histories, pulsing_day, trained, untrained

GENERATORS = ["i-gpt", "phydnet", "latent-diffusion", "pixel-diffusion", "optical-flow"]


@pytest.fixture(scope="module")
def past():
    return histories(pulsing_day(2), 3)[0][1]


def sample(model, past):
    return model.sampler().sample(past, 2, np.random.default_rng(0))


def same_weights(one, other):
    return all(map(torch.equal, one.state_dict().values(), other.state_dict().values()))


@pytest.mark.parametrize("generator", GENERATORS)
def test_any_generator_combines_with_any_regressor(generator, past):
    for network in REGRESSORS:
        extras = (
            "regressor.width=0.03",
            "regressor.size_px=24",
            "regressor.sun_mask=true",
            "regressor.side_inputs=true",
        )
        quantiles = sample(untrained(generator, f"regressor.network={network}", *extras), past).quantiles
        assert quantiles.shape == (15, 23) and np.isfinite(quantiles).all()


def test_every_preset_builds_at_edge_size():
    with torch.device("meta"):
        for preset in PRESETS:
            config = preset.sizes["edge"]
            assert preset.build(config).layout.leads_min[-1] == 15


def test_stages_trained_apart_are_joined_without_training_again(tmp_path, past):
    frames = trained("convlstm-frames", steps=4, out=tmp_path / "frames")
    power = trained(
        "resnet18", "regressor.target=tsn", steps=2, days=[pulsing_day(2)], out=tmp_path / "power"
    )
    parts = (f"generator.trained={tmp_path / 'frames'}", f"regressor.trained={tmp_path / 'power'}")
    trained("latent-diffusion", *parts, out=tmp_path / "both")
    _, both = load_model(tmp_path / "both")
    assert same_weights(both.generator, frames.generator) and same_weights(both.regressor, power.regressor)
    assert both.record["stages"] == {}
    assert pulsing_day(2).name in both.record["training_days"]
    assert sample(both, past).pictures(1).leads_min == (3, 7, 11, 15)


def test_ip_unets_map_sums_to_the_mean_of_its_folds(past):
    sampler = untrained("ip-unet").sampler()
    members = sampler.members(past, 1, np.random.default_rng(0))
    assert members.values.shape == (1, 2, 3)
    np.testing.assert_allclose(members.contribution.sum((2, 3)), members.values.mean(1), rtol=1e-5)


def test_a_fold_learns_nothing_from_its_own_days():
    folds = Folds(2, lambda: torch.nn.Linear(1, 1))
    batch = {"fold": torch.tensor([1, 1]), "truth": torch.ones(2, 1), "weight": torch.ones(2, 1)}
    folds.loss(folds(torch.ones(2, 1)), batch).backward()
    assert [bool(member.weight.grad.any()) for member in folds.members] == [True, False]
    days = [pulsing_day(number) for number in range(3)]
    assigned = {(case.day.date, case.fold) for case in Cases(days, lambda day: day.cases(), 2).spread(30)}
    assert assigned == {(days[0].date, 0), (days[1].date, 1), (days[2].date, 0)}
    assert Cases(days[:1], lambda day: day.cases(), 2)[0].fold == -1


def test_the_sun_mask_is_a_disc_on_the_sun(past):
    regressor = untrained("irradiance-cnn", "regressor.size_px=128").regressor
    extras = {k: torch.from_numpy(v) for k, v in regressor_inputs(past, [15], Scale(target="csi")).items()}
    inside = regressor.inputs(torch.zeros(1, 3, 128, 128), **extras)[0][0, 3].nonzero().float()
    np.testing.assert_allclose(inside.mean(0).flip(0), grid_pixels(past.sun[NOW + 15]), atol=0.2)
    assert len(inside) == pytest.approx(np.pi * 10**2, rel=0.03)


@pytest.mark.parametrize("target", ["wce", "weighted-clearness", "raw"])
def test_weighted_targets_measure_the_error_in_power(past, target):
    low, high = (
        labels(past, [9, 10], np.array([index, np.nan]), Scale(target=target), -1) for index in (0.3, 0.8)
    )
    loss = low["weight"] * (high["truth"] - low["truth"]) ** 2
    np.testing.assert_allclose(loss, [(0.5 * (past.clear_sky[NOW + 9] + 0.02)) ** 2, 0])


@pytest.mark.parametrize(("head", "reach_min", "outputs"), [("single", 30, 1), ("joint", 60, 60)])
def test_heads_reach_as_far_as_asked(past, head, reach_min, outputs):
    model = trained(
        "sunset", f"head={head}", f"reach_min={reach_min}", "past_frames=8", "step_min=2", steps=2
    )
    assert model.folds.members[0].head[-1].out_features == outputs
    assert sample(model, past).quantiles.shape == (reach_min, 23)


def test_rotation_turns_all_frames_of_a_clip_alike():
    clips = torch.rand(2, 3, 3, 8, 8) - 0.5
    turned = rotated(clips, torch.tensor([0, torch.pi / 2]))
    torch.testing.assert_close(turned, torch.stack([clips[0], clips[1].rot90(1, (2, 3))]))


def test_one_day_of_a_new_site_refits_the_scale_and_lowers_the_error():
    day = pulsing_day(2)
    new_site = [dataclasses.replace(each, index=each.index / 2) for each in (day, pulsing_day(3))]
    pasts, truth = histories(new_site[1], 10)

    def error(model):
        return np.abs([sample(model, past).quantiles[-1, 11] for past in pasts] - truth[:, 14]).mean()

    source = trained("convlstm", "target=tsn", "folds=2", steps=30)
    tuned = trained("convlstm", "target=tsn", "folds=2", steps=30, days=new_site[:1], start=source)
    assert tuned.scale().typical_power == pytest.approx(source.scale().typical_power / 2, rel=0.15)
    assert error(tuned) < 0.7 * error(source)


@pytest.mark.parametrize("late_s", [0, 70, -40])
def test_the_time_shift_search_finds_a_late_meter(late_s):
    assert search_time_shift([pulsing_day(0, 23, late_s)]) == -late_s


def test_the_found_shift_is_kept_as_an_option():
    model = trained(
        "sunset-nowcast", "regressor.search_time_shift=true", steps=1, days=[pulsing_day(0, 23, 70)]
    )
    assert (model.config["regressor"]["time_shift_s"], model.config["regressor"]["search_time_shift"]) == (
        -70,
        False,
    )


def test_the_regressor_trains_on_the_asked_share_of_generated_frames(monkeypatch):
    seen, inputs = [], Regressor.inputs

    def watching(self, frames, *others):
        if self.folds.training:
            seen.extend(frames[:, :, 6:10, 6:10].std((2, 3)).mean(1).tolist())
        return inputs(self, frames, *others)

    monkeypatch.setattr(Regressor, "inputs", watching)
    # An untrained generator paints noise, where real frames are smooth.
    trained(
        "pixel-diffusion",
        "regressor.generated_share=0.3",
        "generator.learning_rate=1e-9",
        "batch_size=50",
        steps=8,
    )
    assert np.mean(np.array(seen) > 0.03) == pytest.approx(0.3, abs=0.1)


def test_the_mixture_fit_recovers_the_weight_and_width_that_made_the_data():
    rng = np.random.default_rng(0)
    members = rng.uniform(0.3, 1.2, (4000, 3))
    from_prior = rng.random(4000) < 0.2
    truth = np.where(from_prior, rng.uniform(0, 2, 4000), rng.normal(members[:, 0], 0.04))
    truth[:10] = np.nan
    histogram = index_histogram([np.linspace(0, 2, 4000)])
    assert fit_gaussians(histogram, members, truth) == pytest.approx((0.2, 0.04), rel=0.15)


@pytest.mark.parametrize(
    ("name", "option", "message"),
    [
        ("i-gpt", "regressor.network=resnet19", "ip-unet, irradiance-cnn"),
        ("i-gpt", "generator.heads=3", "heads must divide width"),
        ("i-gpt", "generator.layers=0", "generator.layers"),
        ("i-gpt", "generator.reach_min=19", "time_factor must divide the 5"),
        ("latent-diffusion", "generator.step_min=4", "step_min must divide"),
        ("latent-diffusion", "generator.vae_halvings=4", "multiple of 32"),
        ("sunset", "target=kw", "'raw', 'tsn'"),
        ("sunset", "reach_min=61", "reach_min"),
        ("sunset", "past_frames=40", "120 minutes"),
        ("sunset", "size_px=50", "multiple of 8"),
    ],
)
def test_an_option_that_cannot_work_is_named(name, option, message):
    with pytest.raises(SunaheadError, match=message):
        untrained(name, option)


@pytest.mark.parametrize("name", ["i-gpt", "pixel-diffusion", "resnet18", "sunset"])
def test_days_without_frames_are_refused(name):
    day = pulsing_day(0)
    with pytest.raises(SunaheadError, match="needs frames"):
        trained(name, days=[make_day(day.site, day.date, day.times_s, day.power)])


def test_recovery_from_pruning_leaves_what_the_bundle_already_states():
    model = trained("irradiance-cnn", "regressor.target=tsn", steps=2)
    stated, weights = model.sampling(), [parameter.clone() for parameter in model.parameters()]
    find_preset("irradiance-cnn").fine_tune(model, Run([pulsing_day(2)], [], 2, fine_tuning=True))
    assert model.sampling() == stated
    assert not all(map(torch.equal, weights, model.parameters()))


@pytest.mark.parametrize("name", ["irradiance-cnn", "ip-unet"])
def test_reading_a_real_frame_gives_what_a_forecast_of_that_very_frame_does(name, past):
    sampler = untrained(name, "regressor.target=raw").sampler()
    index = sampler.to_index(past, sampler.members(past, 1, np.random.default_rng(0)))[0]
    read = [sampler.read(past, past.skies[-1].rgb, lead) for lead in sampler.leads_min]
    np.testing.assert_allclose(np.transpose(read), index, rtol=1e-5)
    point = sampler.sample(past, 1, np.random.default_rng(0)).point
    np.testing.assert_allclose(point[sampler.leads_min - 1], index.mean(0))
    assert sampler.has_regressor and not untrained("sunset").sampler().has_regressor
