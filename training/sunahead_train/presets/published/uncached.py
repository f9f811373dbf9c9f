"""Transformer decoding with nothing cached: the baseline for `sunahead bench`, and the check on the cache."""

from collections.abc import Mapping

import torch
from torch.nn import functional

from sunahead.backends.interface import Tensor
from sunahead.bundles.bundle import Bundle
from sunahead.sampling.history import Sampler
from sunahead.sampling.registry import make_sampler
from sunahead_train.presets.published.token_generator import TokenGenerator, appended
from sunahead_train.presets.published.two_stage import TwoStageModel
from sunahead_train.presets.torch_backend import TorchBackend


class UncachedBackend(TorchBackend):
    """Draws each token with the training pass over the history and all tokens so far. Runs on the CPU."""

    def __init__(self, model: TwoStageModel) -> None:
        super().__init__(model)
        assert isinstance(model.generator, TokenGenerator)
        self._generator = model.generator

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if graph in ("context", "end_row", "advance"):
            return {}
        if graph != "step":
            return super().run(graph, inputs)
        frames, ages, tokens, noise = (
            torch.as_tensor(inputs[n]) for n in ("frames", "ages", "tokens", "noise")
        )
        drawn = tokens[:, tokens.shape[1] - int(inputs["position"][0]) :]
        with torch.no_grad():
            logits = self._generator.logits(frames, ages, functional.pad(drawn, (0, 1)))
        return {"next_tokens": appended(tokens, logits[:, -1], noise)}


def uncached_sampler(bundle: Bundle) -> Sampler | None:
    """Return a sampler of the same design for timing only: its weights are random."""
    manifest = bundle.manifest
    if manifest.sampling.sampler != "transformer" or "config" not in manifest.training:
        return None
    model = TwoStageModel(manifest.training["config"])
    return make_sampler(model.sampling(), UncachedBackend(model))
