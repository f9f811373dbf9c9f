import copy

import numpy as np
import pytest
import torch
from torch import nn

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


def prune(model, share=0.5):
    return prune_channels(
        model, share, lambda: [model.network(torch.randn_like(model.example)) for _ in range(20)]
    )


def test_channels_that_others_can_stand_in_for_go_and_the_graph_really_shrinks():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(8, 48, 3), nn.BatchNorm2d(48), nn.ReLU(), nn.Conv2d(48, 4, 3))
    weight, bias = network[0].weight.data, network[0].bias.data
    weight[24:40], bias[24:40] = 2 * weight[:16], 2 * bias[:16]  # large, but copies
    weight[40:], bias[40:] = 0, 1  # constant
    model = OneGraph(network, torch.randn(1, 8, 8, 8))
    dense = exported(network, model.example)
    assert prune(model) == 1
    pruned = exported(network, model.example)
    assert multiply_adds(pruned) == multiply_adds(dense) // 2 and len(pruned) < 0.55 * len(dense)
    exact = run_onnx(dense, model.example)
    assert np.abs(run_onnx(pruned, model.example) - exact).max() < 0.05 * exact.std()


class Block(nn.Module):
    """A residual stream, a depthwise convolution, group norm and a gate from pooled features."""

    def __init__(self):
        super().__init__()
        self.stem, self.depthwise = nn.Conv2d(3, 32, 1), nn.Conv2d(32, 32, 3, padding=1, groups=32)
        self.norm, self.gate = (
            nn.GroupNorm(4, 32),
            nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 32)),
        )
        self.up = nn.ConvTranspose2d(32, 32, 2, 2)

    def forward(self, x):
        x = self.stem(x)
        x = x + self.norm(self.depthwise(x)) * self.gate(x.mean((2, 3))).sigmoid()[:, :, None, None]
        return self.up(nn.functional.max_pool2d(x, 2))


def test_layers_that_share_channels_shrink_together():
    model = OneGraph(Block(), torch.randn(2, 3, 4, 4))
    block = model.network
    block.norm.weight.data = torch.arange(32.0)
    assert prune(model) == 2
    assert (block.stem.out_channels, block.depthwise.groups, block.gate[0].weight.shape) == (16, 16, (32, 16))
    assert (block.norm.weight // 8).tolist() == [0] * 4 + [1] * 4 + [2] * 4 + [3] * 4
    assert block(model.example).shape == (2, 32, 4, 4)


class Between(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.first, self.function, self.last = nn.Linear(4, 32), function, nn.Linear(32, 2)

    def forward(self, x):
        return self.last(self.function(self.first(x), self))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, _: x.softmax(-1),
        lambda x, _: x + torch.arange(32),
        lambda x, _: x.reshape(-1, 32),
        lambda x, _: x.T,
        lambda x, _: x.transpose(0, 1),
        lambda x, _: x * x[:, :1],
        lambda x, _: x * x.mean(),
        lambda x, _: torch.cat(x.chunk(2, 1)[::-1], 1),
        lambda x, _: nn.functional.pad(x[:, 1:], (0, 1)),
        lambda x, own: x * own.last.weight.sum(),
    ],
)
def test_channels_that_anything_else_depends_on_are_left_alone(function):
    assert prune(OneGraph(Between(lambda x, _: 2 * x.relu()), torch.randn(32, 4))) == 1
    assert prune(OneGraph(Between(function), torch.randn(32, 4))) == 0


def test_distillation_recovers_much_of_what_compression_lost():
    teacher = mlp()
    student = copy.deepcopy(teacher)
    make_sparse(student)

    def error():
        return (student.network(teacher.example) - teacher.network(teacher.example)).square().mean().item()

    before = error()
    recover(student, teacher)
    assert error() < before / 2


class Tokens(nn.Module):
    def forward(self, logits):
        return logits.argmax(-1)


def test_layers_behind_an_argmax_are_pruned_and_recovered_too():
    teacher = mlp()
    teacher.network.append(Tokens())
    student = copy.deepcopy(teacher)
    assert prune(student, 0.75) == 1
    student.network[2].reset_parameters()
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
