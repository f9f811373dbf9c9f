"""Removing whole channels, so that every back end has less to store and to compute.

The channel to go is always the one that the others can best stand in for, on real activations, and the
layers that read it are refitted to do so: the structured Optimal Brain Surgeon of Kurtic et al. (2023),
arXiv:2302.04089.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch_pruning
from torch import Tensor, nn

from sunahead.progress import track
from sunahead_export.channel_groups import ChannelGroup, channel_groups
from sunahead_export.layers import is_transposed, watching
from sunahead_train.presets.base import Model

CHANNEL_STEP = 8  # tensor cores pad to such multiples anyway
MIN_CHANNELS = 16
ROWS_A_RUN = 1024  # of a layer's input; the pixels of one picture are much alike
RIDGE = 0.01  # of the mean variance; keeps the refit from leaning on what few samples happen to show


def prune_channels(model: Model, share: float, exercise: Callable[[], object]) -> int:
    """Cut about `share` of each group of channels that `exercise` runs. Return how many groups shrank."""
    groups = [group for group in channel_groups(model) if _kept(group, share) < _width(group)]
    readers = {layer: _Reader(layer) for group in groups for layer in group.consumers}
    if readers:
        with watching(readers, lambda layer, given, _: readers[layer].observe(given)):
            exercise()
    groups = [group for group in groups if all(readers[layer].rows for layer in group.consumers)]
    with torch.no_grad():
        for group in track(groups, "Pruning"):
            _cut(group, _choose(group, [readers[layer] for layer in group.consumers], _kept(group, share)))
    return len(groups)


class _Reader:
    """A layer that reads the channels, and the second moments of what it reads. The last is a constant 1."""

    def __init__(self, layer: Any) -> None:
        self._layer, self._input_axis = layer, 0 if is_transposed(layer) else 1
        # A transposed convolution spreads a constant unevenly, so its bias cannot take one over.
        self._has_bias = layer.bias is not None and not is_transposed(layer)
        size = layer.weight.shape[self._input_axis] + 1
        self.rows, self._moments = 0, torch.zeros(size, size, dtype=torch.float64)

    def observe(self, given: Tensor) -> None:
        rows = given.detach().movedim(-1 if isinstance(self._layer, nn.Linear) else 1, -1)
        rows = rows.reshape(-1, rows.shape[-1])
        rows = rows[:: len(rows) // ROWS_A_RUN | 1].cpu().double()  # odd, to cross the columns of a picture
        rows = nn.functional.pad(rows, (0, 1), value=1)
        self._moments.addmm_(rows.T, rows)
        self.rows += len(rows)

    def start(self) -> None:
        moments = self._moments / self.rows
        ridge = RIDGE * (moments.diagonal() - moments[-1] ** 2).mean() + 1e-8
        if not self._has_bias:
            moments[-1, :-1] = moments[:-1, -1] = 0
        moments.diagonal()[:-1] += ridge
        self._inverse = torch.linalg.inv(moments)
        weights = self._layer.weight.movedim(self._input_axis, 0).flatten(1).cpu().double()
        self._weights = nn.functional.pad(weights, (0, 0, 0, 1))
        self._typical_cost = 1.0
        self._typical_cost = self.costs().mean().item() + 1e-30

    def costs(self) -> Tensor:
        """Return the squared error that losing each channel would add, over that of a typical one."""
        return (self._weights.square().sum(1) / self._inverse.diagonal())[:-1] / self._typical_cost

    def lose(self, channel: int) -> None:
        column = self._inverse[:, channel].clone()
        self._weights.addr_(column, self._weights[channel] / column[channel], alpha=-1)
        self._inverse.addr_(column, column / column[channel], alpha=-1)

    def finish(self) -> None:
        weight = self._layer.weight.movedim(self._input_axis, 0)
        weight.copy_(self._weights[:-1].reshape(weight.shape))
        if self._has_bias:
            self._layer.bias += self._weights[-1].reshape(weight.shape[1], -1).sum(1).to(weight)


def _choose(group: ChannelGroup, readers: list[_Reader], kept: int) -> list[int]:
    """Return the channels to remove, equally many from each part, and refit the readers without them."""
    width, parts = _width(group), _parts(group)
    present = torch.ones(parts, width // parts, dtype=torch.bool)
    for reader in readers:
        reader.start()
    for _ in range(width - kept):
        allowed = present & (present.sum(1, keepdim=True) > kept // parts)
        costs = torch.stack([reader.costs() for reader in readers]).sum(0)
        channel = int(costs.where(allowed.flatten(), torch.inf).argmin())
        present.view(-1)[channel] = False
        for reader in readers:
            reader.lose(channel)
    for reader in readers:
        reader.finish()
    return (~present.flatten()).nonzero().flatten().tolist()


def _cut(group: ChannelGroup, channels: list[int]) -> None:
    pruner_of = torch_pruning.DependencyGraph().get_pruner_of_module
    for layer in (*group.producers, *group.followers):
        pruner_of(layer).prune_out_channels(layer, channels)
    for layer in group.consumers:
        pruner_of(layer).prune_in_channels(layer, channels)


def _width(group: ChannelGroup) -> int:
    layer: Any = group.producers[0]
    return layer.weight.shape[int(is_transposed(layer))]


def _parts(group: ChannelGroup) -> int:
    """Group norm needs its groups to stay equal in size."""
    return math.lcm(*(layer.num_groups for layer in group.followers if isinstance(layer, nn.GroupNorm)))


def _kept(group: ChannelGroup, share: float) -> int:
    step = math.lcm(CHANNEL_STEP, _parts(group))
    return step * max(math.ceil(MIN_CHANNELS / step), round(_width(group) * (1 - share) / step))
