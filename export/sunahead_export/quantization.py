"""INT8 as TensorRT takes it: symmetric, one scale an activation tensor, one a weight's output channel.

The rounding is simulated in PyTorch, where it can be measured and trained through, and exports as
QuantizeLinear and DequantizeLinear nodes.
"""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrize

from sunahead_export.layers import exported_layers, is_transposed, watching, weight_of
from sunahead_train.presets.base import Model

STEPS = 127
MIN_WEIGHTS = 256  # in a smaller layer, the extra nodes take more room than INT8 saves
# Edges of the histogram of magnitudes. They are logarithmic, so one pass needs no range in advance.
_LOW_OCTAVE, _HIGH_OCTAVE, _BINS = -20, 20, 640
_EDGES = 2 ** np.linspace(_LOW_OCTAVE, _HIGH_OCTAVE, _BINS + 1)


class Int8(nn.Module):
    """Rounds one layer's input and weights while `enabled`. Gradients pass straight through."""

    def __init__(self, layer: nn.Module, input_scale: float) -> None:
        super().__init__()
        self.enabled, self.input_scale, self._axis = False, input_scale, int(is_transposed(layer))
        parametrize.register_parametrization(layer, "weight", self)
        layer.register_forward_pre_hook(self._round_input)

    def forward(self, weight: torch.Tensor) -> torch.Tensor:
        if not self.enabled:
            return weight
        largest = weight.detach().abs().transpose(0, self._axis).flatten(1).amax(1)
        scales = largest.clamp(min=1e-8) / STEPS
        zeros = torch.zeros_like(scales, dtype=torch.int32)
        return torch.fake_quantize_per_channel_affine(weight, scales, zeros, self._axis, -STEPS - 1, STEPS)

    def _round_input(self, _: nn.Module, given: tuple[torch.Tensor, ...]) -> tuple[torch.Tensor, ...]:
        if not self.enabled:
            return given
        rounded = torch.fake_quantize_per_tensor_affine(given[0], self.input_scale, 0, -STEPS - 1, STEPS)
        return (rounded, *given[1:])


def calibrate(model: Model, exercise: Callable[[], object]) -> dict[str, Int8]:
    """Give each layer that `exercise` runs an Int8, still disabled, fitted to every input that it saw."""
    layers = {
        name: layer
        for name, layer in exported_layers(model).items()
        if weight_of(layer).numel() >= MIN_WEIGHTS and not (is_transposed(layer) and layer.groups != 1)
    }
    counts = {layer: np.zeros(_BINS) for layer in layers.values()}

    def count(layer: nn.Module, given: torch.Tensor, _: torch.Tensor) -> None:
        octaves = given.abs().clamp(_EDGES[0], _EDGES[-1]).log2()
        counts[layer] += torch.histc(octaves, _BINS, _LOW_OCTAVE, _HIGH_OCTAVE).cpu().numpy()

    with watching(layers.values(), count):
        exercise()
    return {
        name: Int8(layer, best_scale(counts[layer])) for name, layer in layers.items() if counts[layer].any()
    }


def best_scale(counts: np.ndarray) -> float:
    """Return the step that gives the least squared error from rounding and clipping together."""
    values, limits = np.sqrt(_EDGES[:-1] * _EDGES[1:]), _EDGES[1:, None]
    rounding = np.minimum((limits / STEPS) ** 2 / 12, values**2)
    errors = np.where(values > limits, (values - limits) ** 2, rounding) @ counts
    return float(limits[errors.argmin(), 0] / STEPS)


def enable(quantizers: Mapping[str, Int8], names: list[str]) -> None:
    """Round in the named layers and in no others."""
    for name, quantizer in quantizers.items():
        quantizer.enabled = name in names
