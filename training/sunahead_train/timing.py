"""Telling how long forecasts will take, without waiting for one."""

import time
from collections.abc import Mapping

import numpy as np

from sunahead.backends.interface import Backend, Tensor
from sunahead.bundles.manifest import Sampling
from sunahead.sampling.expert import expert_quantiles
from sunahead.sampling.history import History
from sunahead.sampling.registry import make_sampler


def forecast_seconds(sampling: Sampling, backend: Backend, history: History, futures: int) -> float:
    """Return about how long one forecast takes. Each graph runs twice, not thousands of times."""
    rehearsal = _Rehearsal(backend)
    started_s = time.perf_counter()
    expert_quantiles(rehearsal, history)
    make_sampler(sampling, rehearsal).sample(history, futures, np.random.default_rng(0))
    return time.perf_counter() - started_s + rehearsal.owed_s


def duration_text(seconds: float) -> str:
    for unit, length_s in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:.0f} {unit}"
    return f"{seconds:.0f} seconds" if seconds >= 2 else f"{seconds:.2g} seconds"


class _Rehearsal:
    """Answers every run of a graph with its first outputs, and counts the time that this saves."""

    def __init__(self, backend: Backend) -> None:
        self.name, self.fetch, self.close, self._backend = backend.name, backend.fetch, backend.close, backend
        self._known: dict[str, tuple[dict[str, Tensor], float]] = {}
        self.owed_s = 0.0

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if graph not in self._known:
            _, warming_s = self._timed(graph, inputs)  # the first run also allocates and picks kernels
            self._known[graph] = self._timed(graph, inputs)
            self.owed_s -= warming_s + self._known[graph][1]
        outputs, seconds = self._known[graph]
        self.owed_s += seconds
        return dict(outputs)

    def _timed(self, graph: str, inputs: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], float]:
        started_s = time.perf_counter()
        outputs = self._backend.run(graph, inputs)
        self.fetch(next(iter(outputs.values())))  # waits for a GPU
        return outputs, time.perf_counter() - started_s
