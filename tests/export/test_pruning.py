import copy

import numpy as np
import pytest
import torch
from torch import nn

from sunahead.errors import SunaheadError
from sunahead_export.distillation import distil
from sunahead_export.onnx_parts import multiply_adds
from sunahead_export.pruning import prune_channels
from sunahead_export.quantization import calibrate, enable
from sunahead_export.sparsity import follows_pattern, layers_with_pattern, make_sparse
from sunahead_train.loop.run import Run
from support.graphs import OneGraph, exported, run_onnx


def mlp():
    torch.manual_seed(0)
    return OneGraph(nn.Sequential(nn.Linear(16, 64), nn.Tanh(), nn.Linear(64, 16)), torch.randn(1, 32, 16))


def recover(student, teacher, steps=80):
    runs = {"only": [[x] for x in torch.randn(40, *student.example.shape)]}
    distil("recovery", student, teacher, runs, Run([], [], steps), 0.01)


def test_the_weakest_channels_go_and_the_graph_really_shrinks():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(3, 32, 3), nn.BatchNorm2d(32), nn.ReLU(), nn.Conv2d(32, 4, 3))
    network[0].weight.data[1::2], network[3].weight.data[:, 1::2] = 0, 0
    model = OneGraph(network, torch.randn(1, 3, 8, 8))
    dense = exported(network, model.example)
    assert prune_channels(model, 0.5) == 1
    pruned = exported(network, model.example)
    assert multiply_adds(pruned) == multiply_adds(dense) // 2 and len(pruned) < 0.55 * len(dense)
    np.testing.assert_allclose(run_onnx(pruned, model.example), run_onnx(dense, model.example), atol=1e-5)


def test_a_layer_that_sets_a_graphs_output_cannot_be_pruned():
    model = mlp()
    model.prunable = lambda: [model.network[2]]
    with pytest.raises(SunaheadError, match="whose width is fixed"):
        prune_channels(model, 0.5)


def test_distillation_recovers_what_pruning_lost():
    teacher = mlp()
    student = copy.deepcopy(teacher)
    prune_channels(student, 0.5)

    def error():
        return (student.network(teacher.example) - teacher.network(teacher.example)).square().mean().item()

    before = error()
    recover(student, teacher)
    assert error() < before / 10


class Tokens(nn.Module):
    def forward(self, logits):
        return logits.argmax(-1)


def test_layers_behind_an_argmax_are_pruned_and_recovered_too():
    teacher = mlp()
    teacher.network.append(Tokens())
    student = copy.deepcopy(teacher)
    assert prune_channels(student, 0.5) == 1
    x = torch.randn(500, 16)
    before = (student.network(x) != teacher.network(x)).sum()
    recover(student, teacher)
    assert (student.network(x) != teacher.network(x)).sum() < before / 2


def test_the_2_4_pattern_survives_fine_tuning_and_int8():
    teacher = mlp()
    student = copy.deepcopy(teacher)
    assert layers_with_pattern(exported(teacher.network, teacher.example)) == 0
    assert make_sparse(student) == 2
    largest = teacher.network[0].weight.abs().argmax(1, keepdim=True)
    assert student.network[0].weight.gather(1, largest).all()
    quantizers = calibrate(student, lambda: student.network(student.example))
    enable(quantizers, list(quantizers))
    recover(student, teacher, steps=5)
    assert layers_with_pattern(exported(student.network, student.example)) == 2


def test_the_pattern_is_checked_along_the_input_channels():
    weight = np.tile([1, 0, 0, 1, 0, 0, 1, 1], (4, 1))
    assert follows_pattern(weight, 1)
    assert not follows_pattern(weight, 0)
    assert not follows_pattern(np.roll(weight, 2, axis=1), 1)
    assert not follows_pattern(np.zeros((4, 6)), 1)
