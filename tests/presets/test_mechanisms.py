"""Each part of a published system takes effect. Learning alone does not show that: most learn without it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from sunahead.sampling.frames.inputs import TIME_SCALE_MIN, frame_inputs
from sunahead_train.loop.batches import to_tensors
from sunahead_train.loop.run import Run
from sunahead_train.loop.workers import CPU
from sunahead_train.presets.published.cases import Case, past_clip
from sunahead_train.presets.published.mixture_fit import index_histogram
from support.pulsing_sky import pulsing_day, untrained


class OneStep(Run):
    """Trains nothing. For each stage it keeps the first batch, and the gradients of that batch's loss."""

    def __init__(self, training=None, validation=()):
        super().__init__(training or [pulsing_day(0)], validation, 2)
        self.batches = {}

    def fit(self, stage, module, loss, batch, steps, **_):
        self.batches[stage] = to_tensors(batch(self.rng(stage)), CPU)
        terms = loss_in_training(module, loss, self.batches[stage])
        (sum(terms.values()) if isinstance(terms, dict) else terms).backward()


def loss_in_training(module, loss, batch):
    module.train()
    terms = loss(batch)
    module.eval()
    return terms


def stepped(name, *options, before=lambda model: None):
    torch.manual_seed(0)
    model, run = untrained(name, *options), OneStep()
    before(model)
    model.fit_networks(run)
    return model, run


def learns(module):
    gradients = [parameter.grad for parameter in module.parameters() if parameter.ndim > 1]
    return bool(gradients) and all(gradient is not None and gradient.any() for gradient in gradients)


def test_i_gpts_tokens_depend_on_every_layer_of_the_dynamic_fusion():
    assert learns(stepped("i-gpt")[0].generator.prior.fusion)
    assert untrained("i-gpt", "generator.fusion=sum").generator.prior.fusion is None


def test_ip_unets_power_passes_both_attention_gates_and_the_ablation_lacks_only_them():
    gated, plain = (
        stepped("ip-unet", f"regressor.network={name}")[0].regressor.folds.members[0]
        for name in ("ip-unet", "ip-unet-no-gates")
    )
    assert len(gated.gates) == 2 and learns(gated.gates) and learns(plain.encoder)
    assert set(plain.state_dict()) == {key for key in gated.state_dict() if not key.startswith("gates.")}


@pytest.mark.parametrize(("name", "part"), [("i-gpt", "prior"), ("phydnet", "predictor")])
def test_training_pulls_every_bank_of_kernels_back_to_derivatives(name, part):
    """The cell's coefficients start at zero, so no other loss reaches the kernels in the first step."""

    def banks(model):
        return getattr(model.generator, part).phycell.banks

    def disturb(model):
        for bank in banks(model):
            bank.kernels.data += 0.1 * torch.randn_like(bank.kernels)

    for bank in banks(stepped(name, before=disturb)[0]):
        before = bank.moment_loss()
        bank.kernels.data -= 1e-3 * bank.kernels.grad.sign()
        assert bank.moment_loss() < before


def test_the_discriminator_learns_and_the_generator_learns_from_it():
    light, heavy = (
        stepped("phydnet-gan", f"generator.adversarial_weight={w}")[0].generator for w in (0.01, 1)
    )
    assert learns(light.discriminator)
    assert not torch.allclose(
        light.predictor.decoder[-1].weight.grad, heavy.predictor.decoder[-1].weight.grad
    )


@pytest.mark.parametrize("rotate", [True, False])
def test_the_network_sees_turned_clips_only_if_asked(rotate):
    seen = []

    def watch(model):
        model.folds.register_forward_pre_hook(lambda _, given: seen.append(given[0]))

    _, run = stepped("convlstm", f"rotate={rotate}", before=watch)
    changed = (seen[0] - run.batches["forecaster"]["frames"]).abs().flatten(1).amax(1) > 0.01
    assert changed.tolist() == [rotate] * 6


def test_the_time_shift_gives_a_late_meters_frames_their_true_labels():
    def labels(late_s, shift_s):
        run = OneStep([pulsing_day(0, 23, late_s)])
        untrained("sunset-nowcast", f"regressor.time_shift_s={shift_s}").fit_networks(run)
        return run.batches["regressor"]["truth"]

    assert (
        (labels(70, -70) - labels(0, 0)).abs().max()
        < 0.01
        < 0.05
        < (labels(70, 0) - labels(0, 0)).abs().max()
    )


def test_the_mixtures_width_comes_from_the_validation_days_and_its_histogram_from_the_others():
    model = untrained("sunset", "head=single")
    model.folds.members[0].head[-1].weight.data.zero_(), model.folds.members[0].head[-1].bias.data.fill_(0.7)
    right, wrong = (replace(pulsing_day(0), index=0 * pulsing_day(0).index + level) for level in (0.7, 0.9))
    model.fit_mixture(Run([right], [wrong], 1), 4)
    mixture = model.sampling().settings["mixture"]
    assert mixture["sigmas"] == pytest.approx([0.2], abs=0.01)
    assert np.argmax(mixture["histogram"]) == index_histogram([np.array([0.7])]).argmax()


@pytest.mark.parametrize(("name", "stage"), [("ip-unet", "regressor"), ("sunset", "forecaster")])
def test_each_example_is_kept_from_the_fold_of_its_day(name, stage):
    days = [
        replace(pulsing_day(n), index=0 * pulsing_day(n).index + n) for n in (0, 1)
    ]  # the label tells the day
    run = OneStep(days)
    untrained(name, "batch_size=12", f"{'regressor.' * (stage == 'regressor')}folds=2").fit_networks(run)
    batch = run.batches[stage]
    assert batch["fold"].tolist() == batch["truth"][:, 0].tolist() and set(batch["fold"].tolist()) == {0, 1}


def test_the_prior_learns_the_devices_tokens_in_mixed_precision_too():
    torch.manual_seed(0)
    vqvae, clips = (
        untrained("videogpt", "generator.codes=256").generator.vqvae,
        torch.rand(4, 4, 3, 16, 16) - 0.5,
    )
    vqvae.train().losses(clips)  # fills the codebook with near neighbours
    with torch.autocast("cpu", torch.bfloat16):
        in_training = vqvae.eval().tokenize(clips)
    assert torch.equal(in_training, vqvae.tokenize(clips))


@pytest.mark.parametrize("name", ["videogpt", "phydnet", "pixel-diffusion"])
def test_no_future_frame_is_an_input_on_a_slow_camera(name):
    day, options = pulsing_day(0), ["generator.step_min=1", "generator.reach_min=4"]
    # Five minutes apart, with each frame's number as its colour.
    times_s = day.frame_times_s[0] + 300.0 * np.arange(40)
    frames = np.broadcast_to(np.arange(40, dtype=np.uint8)[:, None, None, None], (40, 16, 16, 3))
    day, generator = (
        replace(day, frame_times_s=times_s, frames=frames.copy()),
        untrained(name, *options).generator,
    )
    rows = generator.usable_rows(day)
    assert len(rows) > 100
    for row in rows:
        example = generator.example(Case(day, row, -1), None)
        assert example["future"].min() > example["frames"].max()


def test_training_picks_the_past_frames_that_a_device_does():
    day, layout = pulsing_day(0), untrained("sunset").layout
    for row in day.cases()[::40]:
        clip = past_clip(Case(day, row, -1), layout)
        np.testing.assert_equal(clip, frame_inputs(day.history(row), layout))
        assert 0 <= clip["ages"][-1] * TIME_SCALE_MIN < 3
