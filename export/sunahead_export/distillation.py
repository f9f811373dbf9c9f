"""Training a compressed model to imitate its dense parent, which needs no knowledge of how either works."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import nn

from sunahead_export.layers import graphs_of, watching, weight_layers
from sunahead_export.recording import Runs
from sunahead_train.loop.run import Run
from sunahead_train.presets.base import Graph, Model

# Graphs have a fixed batch, often of one. Small ones get several runs a step, up to this many values.
VALUES_A_STEP, MAX_RUNS_A_STEP = 200_000, 4
Trace = dict[str, list[torch.Tensor]]


def distil(stage: str, student: Model, teacher: Model, runs: Runs, run: Run, learning_rate: float) -> None:
    """Match each graph's outputs, and those of its layers that kept their width, on recorded inputs."""
    students, teachers = graphs_of(student), graphs_of(teacher)
    students_layers, teachers_layers = weight_layers(student), weight_layers(teacher)

    def batch(rng: np.random.Generator) -> dict[str, list[list[torch.Tensor]]]:
        drawn = {}
        for name, recorded in runs.items():
            values = sum(given.numel() for given in recorded[0])
            count = np.clip(VALUES_A_STEP // max(values, 1), 1, MAX_RUNS_A_STEP)
            drawn[name] = [recorded[number] for number in rng.integers(len(recorded), size=count)]
        return drawn

    def loss(drawn: Runs) -> dict[str, torch.Tensor]:
        student.eval()  # no dropout, and batch norm keeps the statistics that the device will use
        terms = {}
        for name, inputs in drawn.items():
            with torch.no_grad():
                wanted = _trace(teachers[name], teachers_layers, inputs)
            got = _trace(students[name], students_layers, inputs)
            terms[name] = torch.stack(
                [_mismatch(*pair, run.device) for pair in zip(got, wanted, strict=True)]
            ).sum()
        return terms

    run.fit(stage, student, loss, batch, run.steps, learning_rate=learning_rate, weight_decay=0)


def _trace(
    graph: Graph, layers: Mapping[str, nn.Module], runs: Sequence[Sequence[torch.Tensor]]
) -> tuple[Trace, Trace]:
    """Return the graph's outputs and its layers'. Only the latter have a gradient when it gives tokens."""
    names = {layer: name for name, layer in layers.items()}
    outputs: Trace = defaultdict(list)
    inner: Trace = defaultdict(list)
    # Cloned, as an in-place activation may follow.
    with watching(names, lambda layer, _, output: inner[names[layer]].append(output.flatten().clone())):
        for inputs in runs:
            for port, output in graph.run(inputs).items():
                outputs[port].append(output.flatten())
    return outputs, inner


def _mismatch(got: Trace, wanted: Trace, device: torch.device) -> torch.Tensor:
    """Return the mean, over the comparable tensors, of the squared error over the teacher's variance."""
    pairs = [(torch.cat(got[name]), torch.cat(parts)) for name, parts in wanted.items()]
    errors = [
        (ours - theirs).square().mean() / (theirs.var(correction=0) + 1e-3)
        for ours, theirs in pairs
        if ours.shape == theirs.shape and theirs.is_floating_point()
    ]
    return torch.stack(errors).mean() if errors else torch.zeros((), device=device)
