"""Small pieces that the default model's networks share."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sunahead.sampling.history import AHEAD_MIN

# Quantiles are predicted at these minutes and interpolated between them.
KNOTS_MIN = np.array([1, 2, 3, 4, 5, 7, 10, 12, 15, 20, 30, 45, 60])
FINE_INDEX = 0.02


def mlp(*widths: int) -> nn.Sequential:
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


def starting_small(network: nn.Sequential) -> nn.Sequential:
    """Make a network begin as almost no correction to whatever it is added to."""
    for parameter in network[-1].parameters():
        parameter.data *= 0.1
    return network


def compress(change: Tensor) -> Tensor:
    """Inverse hyperbolic sine: a clear day's thousandths and a cloud's tenths get the same attention."""
    size = change.abs() / FINE_INDEX
    return change.sign() * torch.log(size + torch.sqrt(size * size + 1))


def expand(compressed: Tensor) -> Tensor:
    """Undo `compress`."""
    growth = torch.exp(compressed.clamp(-6, 6))
    return FINE_INDEX / 2 * (growth - 1 / growth)


class ToMinutes(nn.Module):
    """Interpolates [batch, knots, n] to [batch, AHEAD_MIN, n]."""

    before: Tensor
    share: Tensor

    def __init__(self, knots_min: np.ndarray = KNOTS_MIN) -> None:
        super().__init__()
        position = np.interp(np.arange(1, AHEAD_MIN + 1), knots_min, np.arange(len(knots_min)))
        before = np.minimum(position.astype(int), len(knots_min) - 2)
        self.register_buffer("before", torch.tensor(before), persistent=False)
        self.register_buffer("share", torch.tensor(position - before).float()[:, None], persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        low, high = values.index_select(1, self.before), values.index_select(1, self.before + 1)
        return low + self.share * (high - low)


class Method(nn.Module):
    """One of the model's methods as a module, which is what the exporter takes."""

    def __init__(self, model: nn.Module, method: Callable[..., Any]) -> None:
        super().__init__()
        self.model, self._name = model, method.__name__

    def forward(self, *inputs: Tensor) -> Any:
        return getattr(self.model, self._name)(*inputs)
