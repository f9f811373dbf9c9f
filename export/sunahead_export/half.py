"""FP16 graphs for strongly typed engines, where precision comes from the ONNX file alone."""

import copy

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from sunahead_export.folding import compacted
from sunahead_export.layers import weight_layers
from sunahead_export.onnx_parts import constants_of, weights_of
from sunahead_train.presets.base import Model

# These run in FP16 when their data already is. Norms, softmax, sampling grids and reductions never do:
# that is where half precision overflows or loses a model silently.
_FOLLOWERS = {"Relu", "LeakyRelu", "Sigmoid", "Tanh", "MaxPool", "Add", "Reshape", "Flatten", "Transpose"}
_LARGEST = float(np.finfo(np.float16).max)


def with_half_weights(model: Model) -> Model:
    """Return a copy whose weight layers are rounded as `to_half` rounds them. It still computes in FP32."""
    rounded = copy.deepcopy(model)
    for layer in weight_layers(rounded).values():
        if all(values.abs().max() <= _LARGEST for values in layer.parameters()):
            layer.half().float()
    return rounded


def to_half(graph: bytes) -> bytes:
    """Return the graph with its weight layers in FP16. Inputs and outputs keep their types."""
    model = onnx.load_from_string(graph)
    floats = {k: v for k, v in constants_of(model.graph).items() if v.dtype == np.float32}
    storable = {name for name, value in floats.items() if (np.abs(value) <= _LARGEST).all()}
    layers = {node.output[0] for node, weight in weights_of(model.graph) if weight.dtype == np.float32}
    halves: dict[str, str] = {}  # for each tensor that has an FP16 twin, the twin's name
    nodes: list[onnx.NodeProto] = []

    def half_of(name: str) -> str:
        if name not in halves:
            halves[name] = f"{name} half"
            if name in floats:
                model.graph.initializer.append(
                    numpy_helper.from_array(floats[name].astype("f2"), halves[name])
                )
            else:
                nodes.append(helper.make_node("Cast", [name], [halves[name]], to=TensorProto.FLOAT16))
        return halves[name]

    computed_in_half: set[str] = set()
    for node in model.graph.node:
        data = [name for name in node.input[: 1 if node.op_type == "Reshape" else None] if name]
        varying = [name for name in data if name not in floats]
        follows = node.op_type in _FOLLOWERS and varying and computed_in_half.issuperset(varying)
        if (node.output[0] in layers or follows) and storable.issuperset(floats.keys() & data):
            result = node.output[0]
            node.input[: len(data)] = [half_of(name) for name in data]
            node.output[0] = halves[result] = f"{result} half"
            computed_in_half.add(result)
            # Dropped again below if only FP16 nodes read it.
            nodes += [node, helper.make_node("Cast", [halves[result]], [result], to=TensorProto.FLOAT)]
        else:
            nodes.append(node)
    parts = (model.graph.input, model.graph.output, model.graph.initializer)
    model.graph.CopyFrom(helper.make_graph(nodes, "graph", *parts))
    return compacted(model)
