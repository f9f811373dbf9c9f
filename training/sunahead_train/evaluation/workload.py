"""How long an evaluation will take, and sharing its days among the processes that `torchrun` starts."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np
from torch import distributed

from sunahead_train.data.day import Day
from sunahead_train.evaluation.cases import DayCases, day_cases
from sunahead_train.evaluation.nowcasts import regressor_of
from sunahead_train.evaluation.running import DayResult, evaluate_cases
from sunahead_train.evaluation.settings import Contender, Settings
from sunahead_train.loop.workers import Workers
from sunahead_train.timing import duration_text, forecast_seconds

SAMPLED_DAYS = 8  # whose cases are counted
TRIED_ISSUES = 6
SLOW_FORECAST_S = 1.0  # from here on the networks take nearly all the time, and are not waited for
# Processes finish hours apart, and PyTorch's own limit for waiting is 10 to 30 minutes.
LONGEST_WAIT = timedelta(days=30)


def estimate(contenders: Sequence[Contender], days: Sequence[Day], settings: Settings, processes: int) -> str:
    """Return a sentence on the work ahead, from a trial on a few cases."""
    places = np.unique(np.linspace(0, len(days) - 1, SAMPLED_DAYS).round().astype(int))
    sampled = [own for place in places if (own := day_cases(days[place], settings))]
    issues, seconds = 0.0, 0.0
    for has_frames in (True, False):
        if alike := [own for own in sampled if bool(len(own.day.frames)) == has_frames]:
            count = sum(len(_issue_rows(own)) for own in alike) * len(days) / len(places)
            issues += count
            seconds += count * sum(_issue_seconds(alike[0], each, settings) for each in contenders)
    processes = min(processes, len(days))
    return (
        f"Days: {len(days)}. Issue times: about {issues:.0f}. Processes: {processes}. "
        f"This will take about {duration_text(seconds / processes)}."
    )


def gathered(workers: Workers, work: Callable[[], list[DayResult]]) -> list[DayResult]:
    """Do this process's work. Return every process's results in the first, and none in the others."""
    if workers.count == 1:
        return work()
    group = distributed.new_group(backend="gloo", timeout=LONGEST_WAIT)
    shares: list[list[DayResult]] = [[] for _ in range(workers.count)]
    distributed.gather_object(work(), shares if workers.is_first else None, group=group)
    return [result for share in shares for result in share]


def _issue_rows(own: DayCases) -> np.ndarray:
    return np.union1d(own.ahead.index, own.now.index)


def _issue_seconds(own: DayCases, contender: Contender, settings: Settings) -> float:
    rows, model = _issue_rows(own), contender.model
    rows = rows[len(rows) // 2 :][:TRIED_ISSUES]
    samples = bool(len(own.ahead)) + bool(len(own.now) and not regressor_of(contender))
    if contender.sees_frames and len(own.day.frames) and samples:
        sampling, history = model.bundle.manifest.sampling, own.day.history(rows[0])
        if (
            seconds := forecast_seconds(sampling, model.backend, history, settings.futures)
        ) > SLOW_FORECAST_S:
            return samples * seconds

    def trial_s(chosen: np.ndarray) -> float:
        few = replace(
            own, ahead=own.ahead[own.ahead.index.isin(chosen)], now=own.now[own.now.index.isin(chosen)]
        )
        started_s = time.perf_counter()
        evaluate_cases(few, [contender], settings)
        return time.perf_counter() - started_s

    # The difference leaves out what is done once a day, which is then spread over the day's issue times.
    several_s, one_s = trial_s(rows), trial_s(rows[:1])
    return max(several_s - one_s, 0) / max(len(rows) - 1, 1) + one_s / len(_issue_rows(own))
