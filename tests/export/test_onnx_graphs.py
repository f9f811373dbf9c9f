import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto
from torch import nn
from torch.nn import functional

from sunahead.errors import SunaheadError
from sunahead_export.half import to_half
from sunahead_export.onnx_parts import multiply_adds, tensor_types
from sunahead_export.tensorrt_rules import broken_rules
from support.graphs import exported, operators, run_onnx


class Lambda(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def test_shape_arithmetic_is_folded():
    def function(x):
        padded = functional.pad(x.reshape(x.shape[0], -1), (1, 2))
        return (
            padded[:, None].expand(-1, 500, -1) + torch.arange(15.0).expand(500, x.shape[1] * 5)[:, :15].sin()
        )

    graph, x = exported(Lambda(function), torch.zeros(2, 3, 4)), torch.randn(2, 3, 4)
    assert not {"Shape", "ConstantOfShape", "Constant", "Where"} & set(operators(graph))
    assert broken_rules(graph) == []
    np.testing.assert_allclose(run_onnx(graph, x), function(x), atol=1e-6)


def test_a_learned_start_value_is_stored_once_and_not_for_each_place():
    module = Lambda(lambda x: torch.cat([x, module.start.expand(x.shape[0], -1)], 1))
    module.start = nn.Parameter(torch.ones(1, 100))
    assert len(exported(module, torch.ones(1000, 2))) < 1000


def test_an_operator_without_an_onnx_form_is_named():
    with pytest.raises(SunaheadError, match="fft"):
        exported(Lambda(lambda x: torch.fft.fft(x).real), torch.zeros(4))


@pytest.mark.parametrize(
    ("layer", "shape", "count"),
    [
        (nn.Linear(5, 7), (2, 5), 70),
        (nn.Linear(5, 7), (2, 3, 5), 210),
        (nn.Conv2d(4, 6, 3, groups=2), (1, 4, 5, 5), 6 * 9 * 2 * 9),
        (nn.ConvTranspose2d(4, 6, 2, 2), (1, 4, 5, 5), 4 * 25 * 6 * 4),
    ],
)
def test_multiply_adds(layer, shape, count):
    assert multiply_adds(exported(layer, torch.zeros(shape))) == count


def test_fp16_halves_the_weights_and_leaves_ports_norms_and_softmax_in_fp32():
    torch.manual_seed(0)
    convolution = [nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, 16, 3), nn.Flatten(2)]
    network = nn.Sequential(*convolution, nn.LayerNorm(16), nn.Linear(16, 512), nn.Softmax(-1))
    x = torch.randn(1, 3, 8, 8)
    full = exported(network, x)
    half = to_half(full)
    model = onnx.load_from_string(half)
    onnx.checker.check_model(model, full_check=True)
    types = {node.op_type: tensor_types(model)[node.output[0]].element for node in model.graph.node}
    assert {types[name] for name in ("Conv", "Relu", "MatMul")} == {TensorProto.FLOAT16}
    assert {types[name] for name in ("LayerNormalization", "Softmax")} == {TensorProto.FLOAT}
    assert operators(half).count("Cast") == 4
    assert len(half) < 0.53 * len(full) and broken_rules(half) == []
    np.testing.assert_allclose(run_onnx(half, x), run_onnx(full, x), rtol=0.01)


def test_weights_past_the_range_of_fp16_stay_fp32():
    layer = nn.Linear(2, 2)
    nn.init.constant_(layer.weight, 1e5)
    assert operators(to_half(exported(layer, torch.ones(1, 2)))) == ["Gemm"]


def assigning(x):
    x = x.clone()
    x[:, 1] = 5
    return x


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda x: x + torch.randn_like(x), "pass noise as an input"),
        (assigning, "not indexed assignment"),
        (lambda x: x[x > 0], "NonZero is not allowed"),
        (lambda x: functional.interpolate(x, scale_factor=2, mode="bicubic"), "nearest or linear"),
        (lambda x: functional.max_pool2d(x, 2, dilation=2), "without dilation"),
        (lambda x: functional.avg_pool1d(x[0], 2), "2-D or 3-D"),
        (lambda x: x.flatten().topk(3900)[0], "K up to 3839"),
        (lambda x: (x.double() * 2).float(), "float64"),
        (lambda x: x.half(), "'y' must be float32"),
        (lambda x: x.to(torch.uint8).float(), "uint8 may only"),
    ],
)
def test_what_tensorrt_cannot_take_is_found(function, fault):
    assert fault in "; ".join(broken_rules(exported(Lambda(function), torch.randn(1, 4, 32, 32))))


def test_another_opset_and_a_dynamic_axis_are_found():
    grid = torch.zeros(1, 2, 2, 2)
    graph = exported(
        Lambda(lambda x: functional.grid_sample(x, grid, align_corners=False)), torch.ones(1, 1, 4, 4)
    )
    assert broken_rules(graph) == []
    model = onnx.load_from_string(graph)
    model.opset_import[0].version = 20
    model.graph.input[0].type.tensor_type.shape.dim[2].dim_param = "height"
    assert broken_rules(model.SerializeToString()) == [
        "it must use opset 18 alone, not {'': 20}",
        "'x' has no static shape",
    ]
