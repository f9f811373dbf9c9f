"""Measuring how much each layer's rounding alone disturbs the graphs' outputs."""

from collections.abc import Mapping, Sequence

import torch

from sunahead.progress import track
from sunahead_export.layers import graphs_of, layers_run_by
from sunahead_export.quantization import Int8, enable
from sunahead_export.recording import Runs
from sunahead_train.presets.base import Graph, Model

RUNS_A_GRAPH = 8


def sensitivities(model: Model, quantizers: Mapping[str, Int8], runs: Runs) -> dict[str, float]:
    """Return the error that each layer causes in the output it harms most, the largest first."""
    errors = dict.fromkeys(quantizers, 0.0)
    device, graphs = next(model.parameters()).device, graphs_of(model)
    for name, recorded in runs.items():
        graph = graphs[name]
        spaced = [recorded[n * len(recorded) // RUNS_A_GRAPH] for n in range(RUNS_A_GRAPH)]
        sample = [[given.to(device) for given in run] for run in spaced]
        enable(quantizers, [])
        exact = _outputs(graph, sample)
        for layer in track(layers_run_by(graph, model).keys() & quantizers.keys(), f"Layers of {name}"):
            enable(quantizers, [layer])
            errors[layer] = max(errors[layer], *map(_error, _outputs(graph, sample), exact))
    enable(quantizers, [])
    return dict(sorted(errors.items(), key=lambda item: -item[1]))


def _outputs(graph: Graph, runs: Sequence[Sequence[torch.Tensor]]) -> list[torch.Tensor]:
    with torch.no_grad():
        return [torch.stack(port) for port in zip(*(graph.run(run).values() for run in runs), strict=True)]


def _error(rounded: torch.Tensor, exact: torch.Tensor) -> float:
    """RMS error over the output's standard deviation; for whole numbers, the share that differ."""
    if not exact.is_floating_point():
        return float((rounded != exact).float().mean())
    return float((rounded - exact).square().mean().sqrt() / exact.std().clamp(min=1e-6))
