"""Finding the layers that share a set of channels, by following tensors through the graphs.

Any operation that is not known to treat channels one by one fixes their number, and so does being a
graph's input or output. torch-pruning's own tracing assumes the opposite, and fails on recurrent networks.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from scipy.cluster.hierarchy import DisjointSet
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from sunahead_export.layers import WEIGHT_LAYERS, examples_on, graphs_of
from sunahead_train.presets.base import Model

_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.GroupNorm)
_LAYER_CALLS = ("linear", "conv", "batch_norm", "group_norm")
_QUERIES = {"__get__", "__len__", "size", "dim"}
_ELEMENTWISE = {
    *("relu", "relu6", "leaky_relu", "elu", "gelu", "silu", "hardswish", "hardsigmoid", "hardtanh"),
    *("tanh", "sigmoid", "dropout", "contiguous", "add", "sub", "mul"),
}
_SPATIAL = ("interpolate", "max_pool", "avg_pool", "adaptive_avg_pool")
_MOVES = {"__getitem__", "unsqueeze", "permute", "transpose", "movedim", "flatten", "mean", "pad"}
_FIXED = "fixed"


@dataclass(frozen=True)
class ChannelGroup:
    producers: list[nn.Module]  # their outputs have these channels
    followers: list[nn.Module]  # norms and depthwise convolutions on the way
    consumers: list[nn.Module]  # their inputs have them


def channel_groups(model: Model) -> list[ChannelGroup]:
    """Return the sets of channels that can shrink without changing any graph's inputs or outputs."""
    tracer, device = _Tracer(model), next(model.parameters()).device
    for graph in graphs_of(model).values():
        inputs = examples_on(graph, device)
        with torch.no_grad(), tracer:
            outputs = graph.run(inputs)
        for output in outputs.values():
            tracer.fix(output)
    groups: dict[Hashable, dict[str, list[nn.Module]]] = {}
    for port in tracer.tied:
        if not tracer.tied.connected(port, _FIXED):
            groups.setdefault(tracer.tied[port], {"out": [], "own": [], "in": []})[port[0]].append(port[1])
    return [ChannelGroup(*roles.values()) for roles in groups.values() if roles["in"]]


class _Channels(NamedTuple):
    port: Hashable  # of the layer that they came from
    axis: int  # counted from the end, as broadcasting does


class _Tracer(TorchFunctionMode):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.tied = DisjointSet([_FIXED])  # ports, as ("in" | "own" | "out", layer), of equal width
        self._channels = WeakIdKeyDictionary()
        self._owners = WeakIdKeyDictionary()
        for layer in model.modules():
            if isinstance(layer, WEIGHT_LAYERS + _NORMS):
                for tensor in (*layer.parameters(), *layer.buffers()):
                    if tensor in self._owners:  # tied weights would come apart
                        self.fix(tensor)
                        self._fix_layer(layer)
                    self._owners[tensor] = layer

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if name in _QUERIES and not isinstance(result, Tensor):
            return result
        given = list(_tensors([args, list((kwargs or {}).values())]))
        layers = {self._owners[tensor] for tensor in given if tensor in self._owners}
        channels = None
        if len(layers) == 1 and name.startswith(_LAYER_CALLS) and all(t in self._owners for t in given[1:]):
            channels = self._through_layer(layers.pop(), given[0])
        elif not layers and isinstance(result, Tensor) and any(t in self._channels for t in given):
            if name.strip("_") in _ELEMENTWISE:
                channels = self._through_elementwise(given, result)
            elif len(given) == 1 and (name in _MOVES or name.startswith(_SPATIAL)):
                channels = self._through_move(
                    given[0], lambda probe: func(probe, *args[1:], **(kwargs or {}))
                )
        if channels:
            self._channels[result] = channels
        else:
            for tensor in given:
                self.fix(tensor)
        return result

    def fix(self, tensor: Tensor) -> None:
        if tensor in self._channels:
            self._tie(self._channels[tensor].port, _FIXED)
        if tensor in self._owners:
            self._fix_layer(self._owners[tensor])

    def _fix_layer(self, layer: nn.Module) -> None:
        for role in ("in", "own", "out"):
            self._tie((role, layer), _FIXED)

    def _tie(self, first: Hashable, second: Hashable) -> None:
        self.tied.add(first)
        self.tied.add(second)
        self.tied.merge(first, second)

    def _through_layer(self, layer: Any, data: Tensor) -> _Channels | None:
        groups = getattr(layer, "groups", 1)
        follows = isinstance(layer, _NORMS) or (1 < groups == layer.in_channels == layer.out_channels)
        if groups > 1 and (not follows or layer.transposed):
            return None
        axis, entry = (
            -1 if isinstance(layer, nn.Linear) else 1 - data.ndim,
            ("own" if follows else "in", layer),
        )
        arriving = self._channels.get(data)
        if arriving and arriving.axis == axis:
            self._tie(entry, arriving.port)
        else:
            self._tie(entry, _FIXED)
            self.fix(data)
        leaving = entry if follows else ("out", layer)
        self.tied.add(leaving)
        return _Channels(leaving, axis)

    def _through_elementwise(self, given: list[Tensor], result: Tensor) -> _Channels | None:
        followed = [tensor for tensor in given if tensor in self._channels]
        first = self._channels[followed[0]]
        for tensor in given:
            width = tensor.shape[first.axis] if tensor.ndim >= -first.axis else 1
            own = self._channels.get(tensor)
            if own and (own.axis, width) == (first.axis, result.shape[first.axis]):
                self._tie(own.port, first.port)
            elif own or width != 1:
                return None
        return first

    def _through_move(self, data: Tensor, move: Callable[[Tensor], Tensor]) -> _Channels | None:
        """Repeat the move with more channels: it is safe if one axis of the result grows just as much."""
        own, shape = self._channels[data], list(data.shape)
        width, before = shape[own.axis], move(data).shape
        shape[own.axis] += 1
        try:
            after = move(data.new_zeros(shape)).shape
        except (RuntimeError, IndexError):
            return None
        changed = [axis for axis in range(-len(before), 0) if before[axis] != after[axis]]
        if len(changed) == 1 and (before[changed[0]], after[changed[0]]) == (width, width + 1):
            return _Channels(own.port, changed[0])
        return None


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _tensors(part)
