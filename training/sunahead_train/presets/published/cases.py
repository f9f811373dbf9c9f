"""Drawing training examples from days, through the device's own input code."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from torch import nn

from sunahead.errors import SunaheadError
from sunahead.sampling.frames.inputs import Arrays, power_per_value, value_per_index
from sunahead.sampling.frames.settings import Scale
from sunahead.sampling.history import NOW, History
from sunahead_train.data.day import Day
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


def split_cases(run: Run, select: Selection, needs: str, folds: int = 1) -> tuple[Cases, Cases]:
    """Return the training and the validation cases. `needs` says what `select` looks for."""
    training = Cases(run.training, select, folds)
    if not training:
        raise SunaheadError(
            f"This preset needs {needs}, and no training day has that. `sunahead dataset show` counts each "
            "day's frames and readings."
        )
    return training, Cases(run.validation, select)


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
) -> None:
    """Train on examples of the first cases, and validate on the second if there are any."""

    def batch(source: Cases, rng: np.random.Generator) -> Arrays:
        examples = [example(source.draw(rng), rng) for _ in range(batch_size)]
        return {name: np.stack([each[name] for each in examples]) for name in examples[0]}

    training, validation = cases
    run.fit(
        stage,
        module,
        loss,
        partial(batch, training),
        max(steps, 1),
        validation=partial(batch, validation) if validation else None,
        learning_rate=learning_rate * (FINE_TUNING_RATE if run.fine_tuning else 1),
        average_decay=average_decay,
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
