"""Timing the stages of repeated runs."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

Timing = dict[str, float]


class Stopwatch:
    """A stage's time leaves out that of the stages inside it, so that a lap's stages add up to the lap."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self._clock, self._open = clock, list[str]()
        self.laps: list[dict[str, float]] = []

    def new_lap(self) -> None:
        self.laps.append(defaultdict(float))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        lap = self.laps[-1]
        lap[name] += 0  # stages are listed in the order they begin
        self._open.append(name)
        began_s = self._clock()
        try:
            yield
        finally:
            elapsed_s = self._clock() - began_s
            lap[self._open.pop()] += elapsed_s
            if self._open:
                lap[self._open[-1]] -= elapsed_s


def summarise(durations_s: Sequence[float]) -> Timing:
    median, p95, most = (1000 * np.quantile(durations_s, [0.5, 0.95, 1])).round(3).tolist()
    return {"median_ms": median, "p95_ms": p95, "max_ms": most, "runs": len(durations_s)}


def time_calls(call: Callable[[], object], runs: int) -> Timing:
    """Time `call`, after one run that warms its caches."""
    call()
    durations_s = []
    for _ in range(runs):
        began_s = time.perf_counter()
        call()
        durations_s.append(time.perf_counter() - began_s)
    return summarise(durations_s)
