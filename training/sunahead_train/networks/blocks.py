"""Small layers that several networks are built from."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn


def conv_norm_relu(inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]


def dense(widths: Sequence[int], dropout: float = 0.0) -> nn.Sequential:
    """Return linear layers from the first width to the last, with ReLU and dropout between them."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU(), nn.Dropout(dropout)]
    return nn.Sequential(*layers[:-2])


def near_typical(layer: Any) -> None:
    """Start an output layer near a typical clear-sky index, so that no steps go on getting there."""
    with torch.no_grad():
        layer.weight.mul_(0.1)
        layer.bias.fill_(0.7)


def group_norm(channels: int) -> nn.GroupNorm:
    groups = max(count for count in range(1, 33) if channels % count == 0 and count <= max(channels // 4, 1))
    return nn.GroupNorm(groups, channels)


def scaled(channels: int, width: float) -> int:
    """Return a paper's channel count times a width factor, as a multiple of 4."""
    return max(4, round(channels * width / 4) * 4)


def with_ages(frames: Tensor, ages: Tensor) -> Tensor:
    """Add each frame's age [batch, frames] to [batch, frames, channels, height, width] as a channel."""
    return torch.cat([frames, ages[:, :, None, None, None].expand_as(frames[:, :, :1])], 2)


def per_frame(network: Callable[[Tensor], Tensor], frames: Tensor) -> Tensor:
    """Apply a network for pictures to [batch, frames, ...]."""
    outputs = network(frames.flatten(0, 1))
    return outputs.reshape(*frames.shape[:2], *outputs.shape[1:])


def slide(window: Tensor, newest: Tensor, axis: int) -> Tensor:
    """Append `newest` and drop as many: a fixed size without indexed assignment, which TensorRT lacks."""
    count = newest.shape[axis]
    return torch.cat([window.narrow(axis, count, window.shape[axis] - count), newest], axis)


class ResidualBlock(nn.Module):
    """The basic block of He et al., arXiv 1512.03385, in 2 or 3 dimensions, under timm's layer names."""

    def __init__(self, inputs: int, outputs: int, stride: Any = 1, dimensions: int = 2) -> None:
        super().__init__()
        conv = nn.Conv2d if dimensions == 2 else nn.Conv3d
        norm = nn.BatchNorm2d if dimensions == 2 else nn.BatchNorm3d
        self.conv1, self.bn1 = conv(inputs, outputs, 3, stride, 1, bias=False), norm(outputs)
        self.conv2, self.bn2 = conv(outputs, outputs, 3, 1, 1, bias=False), norm(outputs)
        self.downsample: nn.Module = nn.Identity()
        if stride != 1 or inputs != outputs:
            self.downsample = nn.Sequential(conv(inputs, outputs, 1, stride, bias=False), norm(outputs))

    def forward(self, x: Tensor) -> Tensor:
        return (self.downsample(x) + self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))).relu()


class PositionEmbedding(nn.Module):
    """A learned vector for each step along each axis, summed to [frames, height, width, channels]."""

    def __init__(self, shape: tuple[int, int, int], channels: int) -> None:
        super().__init__()
        self.frame, self.row, self.column = (nn.Parameter(0.1 * torch.randn(n, channels)) for n in shape)

    def forward(self) -> Tensor:
        return self.frame[:, None, None] + self.row[:, None] + self.column
