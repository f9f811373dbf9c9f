"""A model's convolutions and linear layers, and watching them run."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import nn

from sunahead_train.presets.base import Graph, Model

WEIGHT_LAYERS = (
    *(nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)
Watcher = Callable[[nn.Module, torch.Tensor, torch.Tensor], None]
"""Takes a layer, its input and its output."""


def weight_layers(module: nn.Module) -> dict[str, nn.Module]:
    return {name: layer for name, layer in module.named_modules() if isinstance(layer, WEIGHT_LAYERS)}


@contextmanager
def watching(layers: Iterable[nn.Module], watcher: Watcher) -> Iterator[None]:
    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(
                layer.register_forward_hook(lambda own, given, out: watcher(own, given[0], out))
            )
        yield


def layers_run_by(graph: Graph, model: Model) -> dict[str, nn.Module]:
    """Return the layers that the graph calls, by their names in the model."""
    layers, called = weight_layers(model), set()
    with torch.no_grad(), watching(layers.values(), lambda layer, *_: called.add(layer)):
        graph.run(examples_on(graph, next(model.parameters()).device))
    return {name: layer for name, layer in layers.items() if layer in called}


def exported_layers(model: Model) -> dict[str, nn.Module]:
    """Return the layers that any graph calls. Others, such as a GAN's critic, serve training only."""
    return {
        name: layer
        for graph in graphs_of(model).values()
        for name, layer in layers_run_by(graph, model).items()
    }


def graphs_of(model: Model) -> dict[str, Graph]:
    """Return the graphs in evaluation mode, including any wrapper that is made on each call."""
    graphs = model.eval().graphs()
    for graph in graphs.values():
        graph.module.eval()
    return graphs


def examples_on(graph: Graph, device: torch.device) -> list[torch.Tensor]:
    return [example.to(device) for example in graph.inputs.values()]


def weight_of(layer: nn.Module) -> torch.Tensor:
    return layer.weight  # type: ignore[return-value]


def is_transposed(layer: nn.Module) -> bool:
    """Return whether the weight has input channels first."""
    return bool(getattr(layer, "transposed", False))
