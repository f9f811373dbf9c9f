"""Looking things up in an ONNX graph."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

WEIGHT_OPERATORS = ("Conv", "ConvTranspose", "Gemm", "MatMul")


@dataclass(frozen=True)
class TensorType:
    element: int  # as in onnx.TensorProto
    shape: tuple[int, ...] | None  # None unless it is static


def tensor_types(model: onnx.ModelProto) -> dict[str, TensorType]:
    graph = onnx.shape_inference.infer_shapes(model, data_prop=True).graph
    types = {tensor.name: TensorType(tensor.data_type, tuple(tensor.dims)) for tensor in graph.initializer}
    for value in (*graph.input, *graph.value_info, *graph.output):
        tensor = value.type.tensor_type
        static = tensor.HasField("shape") and all(axis.HasField("dim_value") for axis in tensor.shape.dim)
        shape = tuple(axis.dim_value for axis in tensor.shape.dim) if static else None
        types[value.name] = TensorType(tensor.elem_type, shape)
    return types


def constants_of(graph: onnx.GraphProto) -> dict[str, np.ndarray]:
    tensors = {tensor.name: tensor for tensor in graph.initializer}
    for node in graph.node:
        if node.op_type == "Constant" and node.attribute[0].name == "value":
            tensors[node.output[0]] = node.attribute[0].t
    return {name: numpy_helper.to_array(tensor) for name, tensor in tensors.items()}


def attributes_of(node: onnx.NodeProto) -> dict[str, Any]:
    values = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
    return {name: value.decode() if isinstance(value, bytes) else value for name, value in values.items()}


def weights_of(graph: onnx.GraphProto) -> Iterator[tuple[onnx.NodeProto, np.ndarray]]:
    """Yield each convolution or matrix product that has stored weights, and those weights."""
    stored = constants_of(graph)
    for node in graph.node:
        if node.op_type == "DequantizeLinear" and node.input[0] in stored:
            stored[node.output[0]] = stored[node.input[0]]
        elif node.op_type in WEIGHT_OPERATORS and node.input[1] in stored:
            yield node, stored[node.input[1]]


def channel_axes(node: onnx.NodeProto) -> tuple[int, int]:
    """Return the axes of a node's weights along which its output channels and its input channels run."""
    outputs_first = node.op_type == "Conv" or (node.op_type == "Gemm" and attributes_of(node).get("transB"))
    return (0, 1) if outputs_first else (1, 0)


def multiply_adds(graph: bytes) -> int:
    """Count those of the convolutions and matrix products in one run."""
    model = onnx.load_from_string(graph)
    types, total = tensor_types(model), 0
    for node in model.graph.node:
        if node.op_type not in WEIGHT_OPERATORS:
            continue
        data, weight, result = (types[name].shape or () for name in (*node.input[:2], node.output[0]))
        if node.op_type == "Conv":
            total += math.prod(result) * math.prod(weight[1:])
        elif node.op_type == "ConvTranspose":
            total += math.prod(data) * math.prod(weight[1:])
        else:
            total += math.prod(result) * data[0 if attributes_of(node).get("transA") else -1]
    return total
