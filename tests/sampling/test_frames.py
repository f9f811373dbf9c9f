"""The samplers for whole frames, on back ends whose right answer is known."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

from sunahead.backends.interface import BackendError
from sunahead.bundles.manifest import Sampling
from sunahead.errors import SunaheadError
from sunahead.sampling.frames.diffusion import SIGNAL, schedule
from sunahead.sampling.frames.direct import advect
from sunahead.sampling.frames.inputs import (
    TIME_SCALE_MIN,
    frame_inputs,
    power_inputs,
    regressor_inputs,
    to_frames,
    to_rgb,
    value_per_index,
)
from sunahead.sampling.frames.mixture import mixture_quantiles
from sunahead.sampling.frames.settings import Layout, Mixture, Scale
from sunahead.sampling.history import LEVELS, NOW
from sunahead.sampling.registry import make_sampler
from support.pulsing_sky import histories, pulsing_day

LAYOUT = Layout(size_px=16, past_frames=3, step_min=5, leads_min=(5, 15))


@pytest.fixture(scope="module")
def past():
    return histories(pulsing_day(0), 3)[0][1]


class Scripted:
    def __init__(self, **graphs):
        self.graphs, self.runs = graphs, []

    def run(self, graph, inputs):
        self.runs.append((graph, dict(inputs)))
        return self.graphs[graph](inputs)

    def fetch(self, tensor):
        return tensor


def sampler(kind, backend, target="csi", batch=1, **more):
    mixture = {"histogram": [1], "prior_weights": [0, 0], "sigmas": [0.05, 0.05]}
    settings = {"layout": LAYOUT.model_dump(), "scale": {"target": target}, "mixture": mixture, **more}
    return make_sampler(
        Sampling(sampler=kind, inputs="frames", reach_min=15, batch=batch, settings=settings), backend
    )


@pytest.mark.parametrize(("ages_min", "chosen"), [([30, 11, 9.5, 4, 1], [9.5, 4, 1]), ([2], [2, 2, 2])])
def test_each_slot_gets_the_nearest_frame_and_its_true_age(past, ages_min, chosen):
    sky = past.skies[-1]
    skies = [
        replace(sky, time_s=past.issued_s - 60 * age, rgb=np.full_like(sky.rgb, 2 * age)) for age in ages_min
    ]
    inputs = frame_inputs(replace(past, skies=tuple(skies)), LAYOUT)
    np.testing.assert_allclose(inputs["ages"] * TIME_SCALE_MIN, chosen, rtol=1e-6)
    assert to_rgb(inputs["frames"])[:, 0, 0, 0].tolist() == [2 * age for age in chosen]


def test_a_lost_meter_gives_finite_inputs_that_say_so(past):
    lost, scale = replace(past, index=np.full_like(past.index, np.nan)), Scale(target="raw")
    assert [array.tolist() for array in power_inputs(lost, LAYOUT, scale).values()] == [[0, 0, 0]] * 2
    assert regressor_inputs(lost, [5], scale)["side"][0, 4:].tolist() == [0, 0, 0]


def test_side_inputs_hold_the_calendar_and_a_late_reading(past):
    six_on_1_april = 1743487200.0
    late = replace(past, issued_s=six_on_1_april - 300, index=np.r_[past.index[:-2], 0.4, np.nan])
    side = regressor_inputs(late, [5], Scale(target="csi"))["side"][0]
    np.testing.assert_allclose(side, [1, 1, 0, 0, 0.4, 1, 6 / TIME_SCALE_MIN], atol=0.03)


@pytest.mark.parametrize(
    ("target", "value"),
    [("csi", 1), ("wce", 1), ("raw", 0.62), ("tsn", 0.775), ("clearness", 0.62 / 0.72296)],
)
def test_what_a_clear_sky_is_in_each_target(past, target, value):
    sun = np.tile([0, np.sqrt(0.75), 0.5], (len(past.sun), 1))
    new_year = replace(past, issued_s=0.0, clear_sky=np.full_like(past.clear_sky, 0.6), sun=sun)
    assert value_per_index(new_year, Scale(target=target, typical_power=0.8))[NOW] == pytest.approx(
        value, 1e-4
    )


def test_the_mixture_is_a_gaussian_or_the_histogram_at_its_two_ends():
    mixture = Mixture(histogram=(0, 1, 0, 0), prior_weights=(0, 1), sigmas=(0.1, 0.1))
    gaussian, uniform = mixture_quantiles(mixture, np.array([[0.8, 0.8]]))
    np.testing.assert_allclose(gaussian, 0.8 + 0.1 * ndtri(LEVELS), atol=1e-3)
    np.testing.assert_allclose(uniform, 0.5 + 0.5 * LEVELS, atol=1e-3)


@given(st.lists(st.floats(0, 2), min_size=1, max_size=9), st.floats(0, 1), st.floats(1e-4, 2))
def test_mixture_quantiles_are_ordered_and_in_range(members, weight, sigma):
    mixture = Mixture(histogram=(0.5, 0, 0.5), prior_weights=(weight,), sigmas=(sigma,))
    (quantiles,) = mixture_quantiles(mixture, np.array(members)[:, None])
    assert (np.diff(quantiles) >= 0).all() and 0 <= quantiles[0] <= quantiles[-1] <= 2


def test_raw_power_at_two_leads_becomes_an_index_for_every_minute(past):
    power = (past.clear_sky[[NOW + 5, NOW + 15]] + 0.02) * [0.5, 1.0]
    backend = Scripted(forecast=lambda _: {"values": power[None, None]})
    futures = sampler("direct", backend, "raw", pictures="none").sample(past, 32, np.random.default_rng(0))
    np.testing.assert_allclose(
        futures.quantiles[[0, 4, 9, 14], len(LEVELS) // 2], [0.5, 0.5, 0.75, 1], atol=1e-3
    )
    assert futures.paths is None and futures.pictures is None


def test_a_nan_from_the_network_is_a_fault_not_a_forecast(past):
    backend = Scripted(forecast=lambda _: {"values": np.array([[[1, np.nan]]])})
    with pytest.raises(BackendError, match="NaN"):
        sampler("direct", backend, pictures="none").sample(past, 32, np.random.default_rng(0))


@pytest.mark.parametrize(
    "wrong",
    [
        {"pictures": "magic"},
        {"mixture": {"histogram": [1], "prior_weights": [0], "sigmas": [1]}},
        {"layout": LAYOUT.model_dump() | {"leads_min": [15, 5]}},
        {"layout": LAYOUT.model_dump() | {"past_frames": 10**9}},
    ],
)
def test_wrong_settings_are_refused_when_the_bundle_opens(wrong):
    with pytest.raises(SunaheadError, match="Export it again"):
        sampler("direct", Scripted(), **{"pictures": "none"} | wrong)


@pytest.mark.parametrize("prediction", ["noise", "velocity"])
def test_strided_sampling_with_the_ideal_denoiser_draws_from_the_data(prediction):
    mean, spread, rng = 0.3, 0.5, np.random.default_rng(0)
    sample = rng.standard_normal(20_000)
    for (level,), weights in schedule(250, prediction):
        kept, added = np.sqrt(SIGNAL[level]), np.sqrt(1 - SIGNAL[level])
        clean = mean + kept * spread**2 / (kept**2 * spread**2 + added**2) * (sample - kept * mean)
        noise = (sample - kept * clean) / added
        predicted = noise if prediction == "noise" else kept * noise - added * clean
        estimate = weights[0] * sample + weights[1] * predicted
        sample = weights[2] * estimate + weights[3] * sample + weights[4] * rng.standard_normal(len(sample))
    assert (sample.mean(), sample.std()) == pytest.approx((mean, spread), abs=0.02)


def test_diffusion_conditions_once_a_frame_reuses_deep_features_and_feeds_its_frames_back(past):
    backend = Scripted(
        context=lambda _: {"window": "real"},
        condition=lambda _: {"conditioning": 0},
        denoise=lambda given: {"next_sample": given["sample"], "deep": int(given["level"][0])},
        refine=lambda given: {"next_sample": given["sample"]},
        append=lambda given: {"next_window": given["window"] + "+1"},
        decode=lambda _: {"pictures": np.zeros((2, 2, 3, 16, 16), np.float32)},
        regress=lambda _: {"values": np.tile([[0.2], [0.9]], (2, 1, 2))},
    )
    options = {"sample_shape": [1, 2, 2], "prediction": "noise", "denoising_steps": 4, "deep_every": 2}
    futures = sampler("diffusion", backend, batch=2, **options).sample(past, 2, np.random.default_rng(0))
    each_lead = ["condition", "denoise", "refine", "denoise", "refine", "append"]
    assert [graph for graph, _ in backend.runs] == ["context", *each_lead * 2, "decode", "regress"]
    assert [given["deep"] for graph, given in backend.runs if graph == "refine"] == [999, 499] * 2
    first, second = (given for graph, given in backend.runs if graph == "condition")
    assert (first["window"], second["window"]) == ("real", "real+1")
    ages_min = frame_inputs(past, LAYOUT)["ages"] * TIME_SCALE_MIN
    np.testing.assert_allclose(second["ages"][0] * TIME_SCALE_MIN, [*(ages_min[1:] + 15), 10], rtol=1e-5)
    assert futures.paths[:, 0].tolist() == [0.2, 0.9]  # one fold each
    assert futures.pictures(1).rgb.shape == (1, 2, 16, 16, 3)


def test_optical_flow_carries_a_drifting_sky_on():
    texture = cv2.GaussianBlur(np.random.default_rng(0).random((64, 64)), (0, 0), 2)
    texture = cv2.normalize(texture, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)[..., None].repeat(3, 2)
    # One pixel a minute. The latest frame is two minutes old, and fills two slots.
    frames = to_frames([np.roll(texture, minute, axis=1) for minute in (-5, -2, -2, 4)], 64)
    (moved,) = advect(frames[:3], np.array([5.0, 2, 2]), np.array([4]))
    errors = [np.abs(frame - frames[3])[:, 12:-12, 12:-12].mean() for frame in (moved, frames[2])]
    assert errors[0] < 0.1 * errors[1]
    np.testing.assert_array_equal(advect(frames[:1], np.array([2.0]), np.array([4])), frames[:1])


def test_a_transformer_whose_rows_do_not_fill_a_frame_is_refused():
    sizes = {"codes": 8, "latent_frames": 1, "tokens_per_frame": 16, "layers": 1, "heads": 1, "head_width": 4}
    sampler("transformer", Scripted(), **sizes, physics=False, tokens_per_row=4)
    with pytest.raises(SunaheadError, match="whole rows"):
        sampler("transformer", Scripted(), **sizes, physics=False, tokens_per_row=5)
