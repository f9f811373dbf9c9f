"""The shipped model, through its sampler."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.bundles.bundle import read_bundle
from sunahead.errors import SunaheadError
from sunahead.sampling.expert import UNKNOWN_INDEX, expert_quantiles, meter_inputs
from sunahead.sampling.history import AHEAD_MIN, PAST_MIN
from sunahead.sampling.registry import make_sampler
from support.drifting_sky import drifting_skies, history_of

BUNDLE = read_bundle(Path(__file__).with_name("default.bundle"))
HISTORY = history_of(drifting_skies((0.15, 0.05), range(0, 20, 3)))


class CountingBackend(OnnxRuntimeBackend):
    def __init__(self):
        super().__init__(BUNDLE.graphs)
        self.ran = []

    def run(self, graph, inputs):
        self.ran.append(graph)
        return super().run(graph, inputs)


def sample(futures, seed=0):
    backend = CountingBackend()
    return make_sampler(BUNDLE.manifest.sampling, backend).sample(
        HISTORY, futures, np.random.default_rng(seed)
    ), backend


def test_the_history_is_encoded_once_for_any_number_of_futures():
    futures, backend = sample(70)
    assert futures.paths.shape == (70, AHEAD_MIN)
    assert len(np.unique(futures.paths, axis=0)) == 70
    assert [backend.ran.count(graph) for graph in ("context", "power", "decode")] == [1, 3, 0]


def test_the_seed_decides_the_futures():
    assert np.array_equal(sample(8)[0].paths, sample(8)[0].paths)
    assert not np.allclose(sample(8)[0].paths, sample(8, seed=1)[0].paths, atol=0.01)


def test_future_skies_differ_and_start_out_like_the_present():
    pictures = sample(8)[0].pictures(3)
    sky = HISTORY.skies[-1]
    assert pictures.rgb.shape == (3, len(pictures.leads_min), *sky.rgb.shape)
    assert not np.array_equal(pictures.rgb[0], pictures.rgb[1])
    assert pictures.rgb[0, 0].mean() == pytest.approx(sky.rgb.mean(), abs=25)


def test_the_expert_is_sure_of_a_steady_sky_and_unsure_without_a_meter():
    def width(index):
        quantiles = expert_quantiles(CountingBackend(), replace(HISTORY, index=index))
        return quantiles[14, 20] - quantiles[14, 2]

    restless = np.where(np.arange(PAST_MIN) % 9 < 4, 0.3, 1.1)
    assert width(np.ones(PAST_MIN)) < 0.15
    assert min(width(restless), width(np.full(PAST_MIN, np.nan))) > 0.4


def test_gaps_hold_the_reading_before_them():
    index = np.full((2, PAST_MIN), np.nan)
    index[0, [-5, -2]] = 0.25, 1
    inputs = meter_inputs(index, np.ones((2, 1)), np.ones((2, 1)))
    assert inputs["latest"][:, 0] == pytest.approx([1, UNKNOWN_INDEX])
    assert inputs["past"][0, -7:].tolist() == [-0.75] * 5 + [0, 0]
    assert inputs["known"].sum(1).tolist() == [2, 0]


@pytest.mark.parametrize("change", [{"settings": {"steps": 0}}, {"sampler": "transformer"}])
def test_sampling_that_cannot_be_followed_is_refused(change):
    with pytest.raises(SunaheadError, match=r"(?i)upgrade Sunahead"):
        make_sampler(BUNDLE.manifest.sampling.model_copy(update=change), None)
