import numpy as np
import onnx
import pytest
import torch
from onnx import numpy_helper
from torch import nn

from sunahead_export.borrowed_expert import dequantized
from sunahead_export.onnx_parts import weights_of
from sunahead_export.quantization import calibrate, enable
from sunahead_export.sensitivity import sensitivities
from sunahead_export.tensorrt_rules import broken_rules
from support.graphs import OneGraph, exported, operators, run_onnx


def quantized(network, inputs):
    model = OneGraph(network, inputs[0])
    with torch.no_grad():
        quantizers = calibrate(model, lambda: [network(x) for x in inputs])
    enable(quantizers, list(quantizers))
    return model, quantizers


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: nn.Linear(128, 96), (4, 128)),
        (lambda: nn.Linear(128, 96), (2, 3, 128)),
        (lambda: nn.Conv2d(32, 48, 3), (1, 32, 6, 6)),
        (lambda: nn.Conv3d(16, 24, 3), (1, 16, 4, 4, 4)),
        (lambda: nn.ConvTranspose2d(32, 48, 3), (1, 32, 4, 4)),
    ],
)
def test_int8_is_stored_as_bytes_in_tensorrts_form_and_computes_what_pytorch_simulates(layer, shape):
    torch.manual_seed(0)
    layer, x = layer().requires_grad_(False), torch.randn(shape)
    dense, exact = exported(layer, x), layer(x).numpy()
    quantized(layer, [x])
    graph = exported(layer, x)
    assert broken_rules(graph) == []
    assert [weight.dtype for _, weight in weights_of(onnx.load_from_string(graph).graph)] == [np.int8]
    assert "Transpose" not in operators(graph) and len(graph) < 0.29 * len(dense)
    np.testing.assert_allclose(run_onnx(graph, x), layer(x), atol=1e-4)
    assert 1e-3 < (run_onnx(graph, x) - exact).std() / exact.std() < 0.02
    floats = dequantized(graph)
    assert not {"QuantizeLinear", "DequantizeLinear"} & set(operators(floats))
    assert (run_onnx(floats, x) - exact).std() / exact.std() < 0.01


def test_the_scale_covers_every_run_but_gives_up_a_lone_outlier():
    steps = [torch.rand(50, 32) * size for size in (0.1, 8, 0.1)]
    assert 127 * quantized(nn.Linear(32, 8), steps)[1]["network"].input_scale == pytest.approx(8, rel=0.05)
    crowd = torch.rand(40_000, 32)
    crowd[0, 0] = 4
    assert 127 * quantized(nn.Linear(32, 8), [crowd])[1]["network"].input_scale < 1.5


def test_the_layer_that_rounding_harms_is_ranked_first():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(32, 32), nn.Linear(32, 32), nn.Linear(32, 32), nn.Linear(32, 2))
    # One huge channel that the second layer ignores takes up its input's whole range.
    network[0].bias.data[0], network[1].weight.data[:, 0] = 300, 0
    inputs = list(torch.randn(8, 4, 32))
    errors = sensitivities(*quantized(network, inputs), {"only": [[x] for x in inputs]})
    assert next(iter(errors)) == "network.1" and "network.3" not in errors
    assert errors["network.1"] > 0.3 > 0.03 > max(errors["network.0"], errors["network.2"]) > 0


def test_gradients_pass_through_the_rounding():
    network, x = nn.Sequential(nn.Linear(32, 32), nn.Linear(32, 32)), torch.randn(4, 32)
    quantized(network, [x])
    network(x).sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in network.parameters())


@pytest.mark.parametrize(
    ("place", "change", "fault"),
    [
        (2, lambda zero: zero + 3, "zero points"),
        (2, lambda zero: zero.astype(np.uint8), "signed int8"),
        (1, lambda scale: -scale, "positive"),
        (1, lambda scale: np.full(32, scale), "one scale for the whole tensor"),
    ],
)
def test_other_forms_of_quantization_are_found(place, change, fault):
    layer, x = nn.Linear(32, 32), torch.randn(1, 32)
    quantized(layer, [x])
    model = onnx.load_from_string(exported(layer, x))
    name = next(node for node in model.graph.node if node.op_type == "QuantizeLinear").input[place]
    tensor = next(tensor for tensor in model.graph.initializer if tensor.name == name)
    tensor.CopyFrom(numpy_helper.from_array(np.asarray(change(numpy_helper.to_array(tensor))), name))
    assert fault in "; ".join(broken_rules(model.SerializeToString()))


def test_weight_scales_along_the_wrong_axis_are_found():
    layer, x = nn.Linear(32, 32), torch.randn(1, 32)
    quantized(layer, [x])
    model = onnx.load_from_string(exported(layer, x))
    (gemm,) = (node for node in model.graph.node if node.op_type == "Gemm")
    next(attribute for attribute in gemm.attribute if attribute.name == "transB").i = 0
    assert broken_rules(model.SerializeToString()) == [
        "weights must have their scales along the output channels"
    ]
