"""The first stage, from past frames to future ones: what every kind provides, and the two baselines."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import nn

from sunahead.sampling.frames.inputs import Arrays, nearest, to_frames
from sunahead_train.data.day import Day
from sunahead_train.loop.run import Loss, Run
from sunahead_train.presets.base import Graph
from sunahead_train.presets.published.cases import Case, fit_stage, past_clip, split_cases
from sunahead_train.presets.published.options import BaselineOptions, GeneratorOptions

# How far from its lead a training frame may lie. Half of a slow camera's six minutes between frames.
MAX_MISS_S = 180


class Generator(nn.Module):
    sampler = "direct"
    stochastic = False  # whether it draws more than one future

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

    @property
    def taught_leads_min(self) -> tuple[int, ...]:
        """The minutes ahead whose frames one training example holds."""
        return self.layout.leads_min

    def future_frames(self, day: Day, rows: ArrayLike) -> np.ndarray:
        """Return the number of the frame nearest to each lead, [*rows, leads], among those still to come.

        On a slow camera the nearest of all is often an input. If none is left, it is `len(day.frames)`.
        """
        issued_s = day.times_s[np.asarray(rows)[..., None]]
        first_unseen = day.frame_times_s.searchsorted(issued_s, "right")
        return np.maximum(
            nearest(day.frame_times_s, issued_s + 60 * np.array(self.taught_leads_min)), first_unseen
        )

    def usable_rows(self, day: Day) -> np.ndarray:
        rows = day.cases(meter=False)
        taken_s = np.append(day.frame_times_s, np.inf)[self.future_frames(day, rows)]
        misses_s = np.abs(taken_s - day.times_s[rows[:, None] + self.taught_leads_min])
        return rows[(misses_s <= MAX_MISS_S).all(1)]

    def example(self, case: Case, rng: np.random.Generator) -> Arrays:
        """Return the past frames as the device picks them, and the frames that came."""
        future = case.day.frames[self.future_frames(case.day, case.number)]
        return past_clip(case, self.layout) | {"future": to_frames(future, self.layout.size_px)}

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
        needs = f"frames by day, at most {2 * MAX_MISS_S // 60} minutes apart"
        cases = split_cases(run, self.usable_rows, needs, size_px=self.layout.size_px)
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
