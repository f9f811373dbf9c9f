"""A k-fold ensemble: copies of one network, each trained without its own share of the days."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn


class Folds(nn.Module):
    def __init__(self, count: int, build: Callable[[], nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(build() for _ in range(count))

    def forward(self, *inputs: Tensor | None) -> Tensor:
        """Return [batch, folds, outputs]."""
        return torch.stack([member(*inputs) for member in self.members], 1)

    def loss(self, values: Tensor, batch: Mapping[str, Tensor]) -> Tensor:
        """Return the mean squared error against the batch's `labels`."""
        learns = batch["fold"][:, None] != torch.arange(len(self.members), device=values.device)
        counted = learns[:, :, None] & (batch["weight"][:, None] > 0)
        errors = batch["weight"][:, None] * (values - batch["truth"][:, None]).square()
        return (errors * counted).sum() / counted.sum().clamp(min=1)
