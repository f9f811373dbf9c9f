import numpy as np
import pytest
import torch

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.bundles.bundle import Bundle
from sunahead.bundles.manifest import Manifest
from sunahead.sampling.frames.inputs import frame_inputs
from sunahead.sampling.frames.sampler import as_batch
from sunahead.sampling.frames.transformer import TransformerSampler
from sunahead_export.onnx_graphs import export_graphs
from sunahead_train.presets.published.uncached import UncachedBackend, uncached_sampler
from sunahead_train.presets.torch_backend import TorchBackend
from support.pulsing_sky import histories, pulsing_day, untrained


@pytest.fixture(scope="module", params=["i-gpt", "skygpt", "videogpt"])
def model(request):
    """Four latent frames and two layers, with weights large enough for every path to sway the tokens."""
    torch.manual_seed(0)
    model = untrained(request.param, "generator.time_factor=1", "generator.layers=2")
    for name, parameter in model.generator.prior.named_parameters():
        if parameter.ndim > 1 and "kernels" not in name:
            torch.nn.init.normal_(parameter, std=0.05 if "phycell" in name else 0.4)
    return model


@pytest.fixture(scope="module")
def past():
    return histories(pulsing_day(0), 1)[0][0]


def test_cached_decoding_on_onnx_runtime_gives_the_tokens_of_uncached_pytorch(model, past):
    def tokens(backend):
        sampler = TransformerSampler(model.sampling(), backend)
        context = sampler.context(as_batch(frame_inputs(past, model.layout)))
        return backend.fetch(sampler.tokens(context, np.random.default_rng(0)))

    expected = tokens(UncachedBackend(model))
    assert expected.shape == (4, 64) and len(np.unique(expected, axis=0)) == 4
    np.testing.assert_array_equal(tokens(OnnxRuntimeBackend(export_graphs(model))), expected)


def test_no_token_sees_itself_or_its_future(model):
    frames, ages, tokens = torch.rand(1, 4, 3, 16, 16) - 0.5, torch.rand(1, 4), torch.randint(16, (1, 64))
    # Row p differs from the original in token p alone.
    changed = (tokens + torch.eye(64, dtype=torch.long)) % 16
    with torch.no_grad():
        logits = model.generator.logits(frames, ages, torch.cat([tokens, changed]))
    moved = (logits[1:] - logits[0]).abs().amax(-1) > 1e-4
    assert not moved.tril().any()
    assert moved.diagonal(1).all()


def test_the_history_and_the_phycell_run_once_a_forecast_and_once_a_frame(model, past):
    runs = []

    class Counting(TorchBackend):
        def run(self, graph, inputs):
            runs.append(graph)
            return super().run(graph, inputs)

    futures = TransformerSampler(model.sampling(), Counting(model)).sample(past, 7, np.random.default_rng(0))
    assert futures.paths.shape == (7, 15)
    advances = 3 if model.generator.prior.phycell else 0
    counts = [runs.count(graph) for graph in ("context", "step", "end_row", "advance")]
    assert counts == [1, 2 * 64, 2 * 15, 2 * advances]


def test_the_bench_baseline_takes_transformer_bundles_only(past):
    def bundle(name):
        model = untrained(name)
        about = {"sampling": model.sampling(), "training": {"config": model.config}}
        return Bundle(Manifest(name=name, version=1, calibration={}, **about), {})

    assert uncached_sampler(bundle("sunset")) is None
    assert uncached_sampler(bundle("i-gpt")).sample(past, 4, np.random.default_rng(0)).paths.shape == (4, 15)
