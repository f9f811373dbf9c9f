"""The four stages that pre-training and fine-tuning both go through."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import nn

from sunahead_train.default import losses
from sunahead_train.default.cases import Arrays, Cases, draw_hidden
from sunahead_train.default.model import DefaultModel
from sunahead_train.loop.run import Run

Mix = Sequence[tuple[Cases, float]]
"""Sets of cases, each with its share of every batch."""


@dataclass(frozen=True)
class Stage:
    steps: int
    learning_rate: float


def draw(mix: Mix, size: int, lost_share: float, skies: bool, rng: np.random.Generator) -> Arrays:
    parts, total = [], sum(share for _, share in mix)
    for cases, share in mix:
        count = max(1, round(size * share / total))
        parts.append(
            cases.take(rng.integers(len(cases), size=count), draw_hidden(rng, count, lost_share), skies)
        )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def fit_expert(model: DefaultModel, run: Run, name: str, mix: Mix, stage: Stage) -> None:
    _fit(
        run,
        f"{name}-expert",
        model.expert,
        partial(losses.expert_loss, model),
        partial(draw, mix, 256, 0.04, False),
        stage,
    )


def fit_autoencoder(model: DefaultModel, run: Run, name: str, mix: Mix, stage: Stage) -> None:
    _fit(
        run,
        f"{name}-autoencoder",
        model.autoencoder,
        partial(losses.autoencoder_loss, model),
        partial(draw, mix, 128, 0, True),
        stage,
    )


def fit_context(model: DefaultModel, run: Run, name: str, mix: Mix, stage: Stage) -> None:
    _fit(
        run,
        f"{name}-context",
        model.context,
        partial(losses.direct_loss, model),
        partial(draw, mix, 128, 0.15, False),
        stage,
    )


def fit_generator(model: DefaultModel, run: Run, name: str, mix: Mix, stage: Stage) -> None:
    parts = nn.ModuleList([model.flow, model.head])
    _fit(
        run,
        f"{name}-generator",
        parts,
        partial(losses.generator_loss, model),
        partial(draw, mix, 64, 0.15, True),
        stage,
    )


def _fit(run, name, module, loss, batch, stage) -> None:
    run.fit(name, module, loss, batch, stage.steps, learning_rate=stage.learning_rate, weight_decay=0.05)
