"""2:4 sparsity: at least two zeros in each run of four weights along the input channels."""

import numpy as np
import onnx
import torch
from torch import nn
from torch.nn.utils import parametrize

from sunahead_export.layers import exported_layers, is_transposed, weight_of
from sunahead_export.onnx_parts import channel_axes, weights_of
from sunahead_train.presets.base import Model

MIN_CHANNELS = 16  # narrower layers see raw inputs and have little to spare


class _Masked(nn.Module):
    """Keeps the zeros in place through fine-tuning."""

    mask: torch.Tensor

    def __init__(self, weight: torch.Tensor) -> None:
        super().__init__()
        runs = weight.detach().abs().unflatten(1, (-1, 4))
        mask = torch.zeros_like(runs).scatter(2, runs.topk(2, dim=2).indices, 1.0)
        self.register_buffer("mask", mask.flatten(1, 2))

    def forward(self, weight: torch.Tensor) -> torch.Tensor:
        return weight * self.mask


def make_sparse(model: Model) -> int:
    """Zero the two smallest of each four weights in the layers that allow it, and return their number."""
    count = 0
    for layer in exported_layers(model).values():
        channels = weight_of(layer).shape[1]
        if channels >= MIN_CHANNELS and channels % 4 == 0 and not is_transposed(layer):
            parametrize.register_parametrization(layer, "weight", _Masked(weight_of(layer)))
            count += 1
    return count


def layers_with_pattern(graph: bytes) -> int:
    """Count the graph's convolutions and matrix products whose stored weights follow the pattern."""
    layers = weights_of(onnx.load_from_string(graph).graph)
    return sum(follows_pattern(weight, channel_axes(node)[1]) for node, weight in layers if weight.ndim > 1)


def follows_pattern(weight: np.ndarray, input_axis: int) -> bool:
    if weight.shape[input_axis] % 4:
        return False
    runs = np.moveaxis(weight, input_axis, -1).reshape(-1, 4)
    return bool((np.count_nonzero(runs, axis=1) <= 2).all())
