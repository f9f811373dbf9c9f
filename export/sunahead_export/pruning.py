"""Removing whole channels, so that every back end has less to store and to compute."""

import torch
import torch_pruning
from torch import nn

from sunahead.errors import SunaheadError
from sunahead_export.layers import examples_on, graphs_of, watching, weight_layers
from sunahead_train.presets.base import Model

CHANNEL_STEP = 8  # tensor cores pad to such multiples anyway


def prune_channels(model: Model, share: float) -> int:
    """Cut about `share` of each prunable layer's channels, weakest first. Return how many layers shrank.

    A channel's strength is the norm of all weights that produce or read it (Fang et al. 2023,
    DepGraph, arXiv:2301.12900).
    """
    shapes = _output_shapes(model)
    model.requires_grad_(True)  # dependencies are traced through autograd
    dependencies = torch_pruning.DependencyGraph().build_dependency(
        model, (), forward_fn=lambda *_: _every_layers_output(model), verbose=False
    )
    strength = torch_pruning.importance.GroupMagnitudeImportance(p=2)
    widths = {layer: _width(layer) for layer in model.prunable() if layer in dependencies.module2node}
    for layer, width in widths.items():
        kept = max(CHANNEL_STEP, CHANNEL_STEP * round(width * (1 - share) / CHANNEL_STEP))
        if kept >= width or _width(layer) < width:  # too narrow, or cut along with a layer it is tied to
            continue
        cut = dependencies.get_pruner_of_module(layer).prune_out_channels
        weakest = strength(dependencies.get_pruning_group(layer, cut, list(range(width)))).argsort(
            stable=True
        )
        dependencies.get_pruning_group(layer, cut, weakest[: width - kept].tolist()).prune()
    try:
        intact = _output_shapes(model) == shapes
    except RuntimeError:
        intact = False
    if not intact:
        raise SunaheadError(
            "Pruning broke a graph, because the model's prunable() names a layer whose width is fixed. "
            "Correct the preset, or export with --prune 0."
        )
    return sum(_width(layer) < width for layer, width in widths.items())


def _width(layer: nn.Module) -> int:
    return layer.out_features if isinstance(layer, nn.Linear) else layer.out_channels  # type: ignore[return-value]


def _run_graphs(model: Model) -> list[torch.Tensor]:
    device = next(model.parameters()).device
    return [
        out for graph in graphs_of(model).values() for out in graph.run(examples_on(graph, device)).values()
    ]


def _output_shapes(model: Model) -> list[torch.Size]:
    with torch.no_grad():
        return [output.shape for output in _run_graphs(model)]


def _every_layers_output(model: Model) -> list[torch.Tensor]:
    """Not only the graphs' outputs: autograd cannot see the layers behind an argmax from there."""
    outputs: list[torch.Tensor] = []
    with watching(weight_layers(model).values(), lambda _, __, output: outputs.append(output)):
        _run_graphs(model)
    return outputs
