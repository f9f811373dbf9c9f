"""The first stage, from past frames to future ones: what every kind provides, and the two baselines."""

from typing import Any

import numpy as np
from torch import nn

from sunahead.sampling.frames.inputs import Arrays, frame_inputs, nearest, to_frames
from sunahead_train.data.day import Day
from sunahead_train.loop.run import Loss, Run
from sunahead_train.presets.base import Graph
from sunahead_train.presets.published.cases import Case, fit_stage, split_cases
from sunahead_train.presets.published.options import BaselineOptions, GeneratorOptions

# How far from its lead a training frame may lie. Half of a slow camera's six minutes between frames.
MAX_MISS_S = 180


class Generator(nn.Module):
    sampler = "direct"

    def __init__(self, options: GeneratorOptions) -> None:
        super().__init__()
        self.layout, self.learning_rate = options.layout, options.learning_rate

    def graphs(self, futures: int) -> dict[str, Graph]:
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """Return what its sampler needs to know."""
        raise NotImplementedError

    def fit(self, run: Run, steps: int, size: int) -> None:
        raise NotImplementedError

    def usable_rows(self, day: Day) -> np.ndarray:
        rows = day.cases(meter=False)
        if not rows.size:
            return rows
        wanted_s = day.times_s[rows[:, None] + self.layout.leads_min]
        misses_s = np.abs(day.frame_times_s[nearest(day.frame_times_s, wanted_s)] - wanted_s)
        return rows[(misses_s <= MAX_MISS_S).all(1)]

    def example(self, case: Case, rng: np.random.Generator) -> Arrays:
        """Return the past frames as the device picks them, and the frame nearest to each lead."""
        day = case.day
        numbers = nearest(day.frame_times_s, day.times_s[case.number + np.array(self.layout.leads_min)])
        future = to_frames((day.frames[number] for number in numbers), self.layout.size_px)
        return frame_inputs(day.history(case.number), self.layout) | {"future": future}

    def fit_stage(
        self,
        run: Run,
        stage: str,
        module: nn.Module,
        loss: Loss,
        steps: int,
        size: int,
        average_decay: float | None = None,
    ) -> None:
        cases = split_cases(
            run, self.usable_rows, f"frames by day, at most {2 * MAX_MISS_S // 60} minutes apart"
        )
        fit_stage(
            run,
            stage,
            module,
            loss,
            cases,
            self.example,
            steps=steps,
            batch_size=size,
            learning_rate=self.learning_rate,
            average_decay=average_decay,
        )


class Baseline(Generator):
    """Optical flow or persistence. The sampler does both itself, so there is nothing to train or export."""

    def __init__(self, options: BaselineOptions) -> None:
        super().__init__(options)
        self.kind = options.kind

    def graphs(self, futures: int) -> dict[str, Graph]:
        return {}

    def settings(self) -> dict[str, Any]:
        return {"pictures": self.kind}
