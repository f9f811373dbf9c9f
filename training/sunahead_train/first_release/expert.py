"""The history expert: quantiles of the next hour from the last two hours of readings."""

import numpy as np
import torch
from torch import Tensor, nn

from sunahead.sampling.history import LEVELS, NOW, PAST_MIN
from sunahead_train.default.blocks import KNOTS_MIN, ToMinutes, compress, expand, mlp, starting_small

WINDOWS_MIN = (3, 6, 12, 25, 50, 120)
METER_FEATURES = 7 * len(WINDOWS_MIN) + 2 + 4 + 2 * 5 + 7 + 3


def meter_features(
    latest: Tensor, past: Tensor, known: Tensor, clear_sky: Tensor, sun_height: Tensor
) -> Tensor:
    """Summarise `sunahead.sampling.expert.meter_inputs` as [batch, METER_FEATURES].

    Statistics, not the raw series: a few weeks of real days would otherwise be learnt by heart.
    """
    steps = (past[:, 1:] - past[:, :-1]).abs()
    changes, others = [past[:, -5:-1]], [2 * latest - 1.5, known[:, -1:]]
    for minutes in WINDOWS_MIN:
        window = past[:, -minutes:]
        mean = window.mean(1, keepdim=True)
        ramp = torch.linspace(-3, 3, minutes, device=past.device)
        changes += [
            mean,
            window.amin(1, keepdim=True),
            window.amax(1, keepdim=True),
            (window * ramp).mean(1, keepdim=True),
            4 * (window - mean).abs().mean(1, keepdim=True),
            8 * steps[:, -minutes:].mean(1, keepdim=True),
        ]
        others.append(known[:, -minutes:].mean(1, keepdim=True) - 1)
    for minutes in (30, PAST_MIN):
        # How long the index lay below each of five levels tells a two-state sky from a grey one.
        levels = torch.tensor([0.3, 0.5, 0.7, 0.9, 1.1], device=past.device)[:, None]
        others.append(2 * torch.sigmoid(20 * (levels - (past[:, -minutes:] + latest)[:, None])).mean(2) - 1)
    now = clear_sky[:, NOW : NOW + 1]
    trend = (clear_sky[:, [NOW - 45, NOW - 15, NOW + 5, NOW + 15, NOW + 30, NOW + 60]] + 0.03) / (now + 0.03)
    others += [3 * now - 1.5, 2 * trend.log(), 3 * sun_height[:, [NOW, NOW + 30, NOW + 60]] - 1.5]
    return torch.cat([compress(torch.cat(changes, 1)) / 2, *others], 1)


class Expert(nn.Module):
    prior: Tensor

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        first, _, second, _, last = starting_small(
            mlp(METER_FEATURES + 1, width, width, len(KNOTS_MIN) * len(LEVELS))
        )
        self.layers = nn.Sequential(first, nn.SiLU(), nn.Dropout(dropout), second, nn.SiLU(), last)
        self.to_minutes = ToMinutes()
        prior = np.log(LEVELS / (1 - LEVELS)) * 0.35 * KNOTS_MIN[:, None] ** 0.3
        self.register_buffer("prior", torch.tensor(prior).float(), persistent=False)

    def at_knots(self, features: Tensor, latest: Tensor, simulated: Tensor) -> Tensor:
        """Return [batch, knots, LEVELS]. `simulated` lets simulated days teach without biasing real ones."""
        raw = self.layers(torch.cat([features, simulated], 1)).unflatten(1, (len(KNOTS_MIN), len(LEVELS)))
        return latest[:, None] + expand(raw + self.prior)

    def forward(self, latest: Tensor, *rest: Tensor) -> Tensor:
        features = meter_features(latest, *rest)
        return self.to_minutes(self.at_knots(features, latest, torch.zeros_like(latest)))
