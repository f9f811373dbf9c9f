"""Drawing training examples from days, through the device's own input code."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from torch import nn

from sunahead.errors import SunaheadError
from sunahead.imaging.grid import GRID_PX
from sunahead.sampling.frames.inputs import Arrays, clip_inputs, power_per_value, resized, value_per_index
from sunahead.sampling.frames.settings import Layout, Scale
from sunahead.sampling.history import NOW, History
from sunahead_train.data.day import Day
from sunahead_train.loop.cache import prepared_days
from sunahead_train.loop.run import Loss, Run

# The device also forecasts when its meter is lost, so training must have met that.
METER_LOSS_SHARE = 0.1
FINE_TUNING_RATE = 0.2  # of the learning rate, when the weights are already trained
Selection = Callable[[Day], np.ndarray]
"""Returns the usable rows, or frame numbers, of a day."""


@dataclass(frozen=True, eq=False)
class Case:
    day: Day
    number: int  # one of those that the selection gave
    fold: int  # the network of a k-fold ensemble that must not learn from it; -1 for none


Example = Callable[[Case, np.random.Generator], Arrays]


class Cases:
    """Every usable moment of some days, at four bytes each."""

    def __init__(self, days: Sequence[Day], select: Selection, folds: int = 1) -> None:
        chosen = [(day, select(day).astype(np.int32)) for day in days]
        self._days = [(day, numbers) for day, numbers in chosen if numbers.size]
        self._starts = np.cumsum([0, *(numbers.size for _, numbers in self._days)])
        # With fewer days than networks, as when fine-tuning on one, every network gets them all.
        self._folds = folds if 1 < folds <= len(self._days) else 0

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, position: int) -> Case:
        place = int(np.searchsorted(self._starts, position, "right")) - 1
        day, numbers = self._days[place]
        return Case(
            day, int(numbers[position - self._starts[place]]), place % self._folds if self._folds else -1
        )

    def draw(self, rng: np.random.Generator) -> Case:
        return self[int(rng.integers(len(self)))]

    def spread(self, count: int) -> Iterator[Case]:
        """Yield at most so many, evenly spaced."""
        count = min(count, len(self))
        return (self[int((number + 0.5) * len(self) / count)] for number in range(count))


def split_cases(
    run: Run, select: Selection, needs: str, folds: int = 1, size_px: int = GRID_PX
) -> tuple[Cases, Cases]:
    """Return the training and the validation cases. `needs` says what `select` looks for.

    `size_px` is the size to which the caller will shrink the frames; they may come at that size already.
    """
    training = Cases(_with_small_frames(run, run.training, size_px), select, folds)
    if not training:
        raise SunaheadError(
            f"This preset needs {needs}, and no training day has that. `sunahead dataset show` counts each "
            "day's frames and readings."
        )
    return training, Cases(_with_small_frames(run, run.validation, size_px), select)


def _with_small_frames(run: Run, days: Sequence[Day], size_px: int) -> Sequence[Day]:
    """Shrink frames once instead of at every draw. At 64 px a quarter as much must then stay in RAM."""
    if run.cache is None or size_px == GRID_PX:
        return days
    days = [day for day in days if len(day.frames)]
    small = prepared_days(
        run, f"frames-{size_px}px", days, lambda day: {"frames": resized(day.frames, size_px)}
    )
    return [replace(day, frames=arrays["frames"]) for day, arrays in zip(days, small, strict=True)]


def past_clip(case: Case, layout: Layout) -> Arrays:
    """Return the `frame_inputs` of the case's history, without making a Sky of two hours of frames."""
    day, recent = case.day, case.day.recent_frames(case.number)
    return clip_inputs(day.frames[recent], day.frame_times_s[recent], day.times_s[case.number], layout)


def fit_stage(
    run: Run,
    stage: str,
    module: nn.Module,
    loss: Loss,
    cases: tuple[Cases, Cases],
    example: Example,
    *,
    steps: int,
    batch_size: int,
    learning_rate: float,
    average_decay: float | None = None,
    validation_example: Example | None = None,
) -> None:
    """Train on examples of the first cases, and validate on the second if there are any."""

    def batch(source: Cases, make: Example, rng: np.random.Generator) -> Arrays:
        examples = [make(source.draw(rng), rng) for _ in range(batch_size)]
        return {name: np.stack([each[name] for each in examples]) for name in examples[0]}

    training, validation = cases
    run.fit(
        stage,
        module,
        loss,
        partial(batch, training, example),
        max(steps, 1),
        validation=partial(batch, validation, validation_example or example) if validation else None,
        learning_rate=learning_rate * (FINE_TUNING_RATE if run.fine_tuning else 1),
        average_decay=average_decay,
        validation_batches=math.ceil(len(validation) / batch_size),
        prefetch=True,
    )


def with_truth_at(leads_min: Sequence[int]) -> Selection:
    def select(day: Day) -> np.ndarray:
        rows = day.cases(meter=False)
        return rows[np.isfinite(day.index[rows[:, None] + leads_min]).any(1)]

    return select


def sometimes_without_meter(history: History, rng: np.random.Generator) -> History:
    if rng.random() < METER_LOSS_SHARE:
        return replace(history, index=np.full_like(history.index, np.nan))
    return history


def labels(history: History, leads_min: ArrayLike, index: np.ndarray, scale: Scale, fold: int) -> Arrays:
    """Return the true index at the leads as a network's values, and the weight of each in the loss."""
    rows = NOW + np.asarray(leads_min)
    weighted = scale.target in ("wce", "weighted-clearness")
    weight = np.isfinite(index) * (power_per_value(history, scale)[rows] ** 2 if weighted else 1.0)
    truth = np.nan_to_num(index) * value_per_index(history, scale)[rows]
    return {"truth": truth, "weight": weight, "fold": np.array(fold)}
