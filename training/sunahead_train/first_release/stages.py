"""Training the default model's parts, one after another, on a mix of sets."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from sunahead_train.first_release import losses
from sunahead_train.first_release.cases import Arrays, Cases, draw_hidden
from sunahead_train.first_release.model import DefaultModel
from sunahead_train.loop.run import Batches, Run

Mix = Sequence[tuple[Cases, float]]
"""Sets of cases, each with its share of every batch."""

# How far one camera may differ from the next in each channel of a patch of sky: in gain, in level, and
# in a gradient from zenith to horizon. The last three channels are geometry and stay as they are.
GAIN = (0.15, 0.25, 0.35, 0.35, 0.2, 0.2, 0, 0, 0)
LEVEL = (0.15, 0.08, 0.03, 0.03, 0.1, 0.1, 0, 0, 0)
GRADIENT = (0.2, 0.1, 0.2, 0.08, 0.05, 0.05, 0, 0, 0)


def fit_parts(
    model: DefaultModel,
    run: Run,
    phase: str,
    meter: Mix,
    camera: Mix,
    steps: Mapping[str, int],
    learning_rate: float,
) -> None:
    """Train the parts named in `steps`, in the order in which they build on each other."""
    parts: dict[str, tuple[nn.Module, Callable[..., Any], Batches]] = {
        "expert": (model.expert, losses.expert_loss, partial(draw, meter, 256, lost_share=0.04)),
        "autoencoder": (model.autoencoder, losses.autoencoder_loss, partial(draw, camera, 96, skies=True)),
        "context": (model.context, losses.direct_loss, partial(draw, camera, 128, lost_share=0.2)),
        "outlook": (model.outlook, losses.outlook_loss, partial(draw, camera, 128, lost_share=0.2)),
        "generator": (
            nn.ModuleList([model.flow, model.head]),
            losses.generator_loss,
            partial(draw, camera, 64, lost_share=0.2, skies=True),
        ),
    }
    for name, (module, loss, batch) in parts.items():
        if name in steps and (meter if name == "expert" else camera):
            stage = f"{phase}-{name}"
            run.fit(
                stage,
                module,
                partial(loss, model),
                batch,
                steps[name],
                learning_rate=learning_rate,
                weight_decay=0.05,
            )


def draw(mix: Mix, size: int, rng: np.random.Generator, lost_share: float = 0, skies: bool = False) -> Arrays:
    parts, total = [], sum(share for _, share in mix)
    for cases, share in mix:
        count = max(1, round(size * share / total))
        parts.append(
            cases.take(rng.integers(len(cases), size=count), draw_hidden(rng, count, lost_share), skies)
        )
    batch = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if "cone" in batch:
        scales = np.array([GAIN, LEVEL, GRADIENT])[:, None]
        batch["camera"] = (rng.standard_normal((3, len(batch["cone"]), len(GAIN))) * scales).swapaxes(0, 1)
    return batch
