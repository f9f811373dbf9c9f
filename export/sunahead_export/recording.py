"""The inputs that each graph really gets, recorded while the device's sampler drives the model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from sunahead.backends.interface import Backend, Tensor
from sunahead.bundles.manifest import Sampling
from sunahead.progress import track
from sunahead.sampling.expert import expert_quantiles
from sunahead.sampling.history import History
from sunahead.sampling.registry import make_sampler
from sunahead_train.presets.base import Model
from sunahead_train.presets.torch_backend import TorchBackend

Runs = dict[str, list[list[torch.Tensor]]]
"""For each graph, the inputs of some of its runs, in the graph's order."""

MAX_BYTES_A_GRAPH = 2**29
MAX_RUNS_A_GRAPH = 4096
WITHOUT_METER_EVERY, PICTURES_EVERY = 5, 8


class _Recorder(TorchBackend):
    """Keeps an even sample of all runs (a reservoir), so every sampling step has its share."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        super().__init__(model)
        self.runs: Runs = {}
        self._seen = dict.fromkeys(self.graphs, 0)
        self._rng = rng

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        given = [torch.from_numpy(self.fetch(inputs[name])) for name in self.graphs[graph].inputs]
        room = np.clip(MAX_BYTES_A_GRAPH // max(1, sum(each.nbytes for each in given)), 1, MAX_RUNS_A_GRAPH)
        kept = self.runs.setdefault(graph, [])
        self._seen[graph] += 1
        if len(kept) < room:
            kept.append(given)
        elif (place := self._rng.integers(self._seen[graph])) < room:
            kept[place] = given
        return super().run(graph, inputs)


def record_runs(model: Model, histories: Sequence[History], seed: int) -> Runs:
    """Forecast each history, some as if the meter were lost, and return what the graphs were given."""
    rng = np.random.default_rng(seed)
    recorder = _Recorder(model, rng)
    sampler = make_sampler(model.sampling(), recorder)
    for number, history in enumerate(track(histories, "Recording")):
        if (number + 1) % WITHOUT_METER_EVERY == 0:
            history = replace(history, index=np.full_like(history.index, np.nan))
        if "expert" in recorder.graphs:
            expert_quantiles(recorder, history)
        futures = sampler.sample(history, model.sampling().batch, rng)
        if futures.pictures and number % PICTURES_EVERY == 0:
            futures.pictures(1)
    return recorder.runs


def run_every_graph(backend: Backend, sampling: Sampling, history: History) -> None:
    expert_quantiles(backend, history)
    futures = make_sampler(sampling, backend).sample(history, sampling.batch, np.random.default_rng(0))
    if futures.pictures:
        futures.pictures(1)
