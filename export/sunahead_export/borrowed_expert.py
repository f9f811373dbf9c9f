"""The shipped history expert, for a model that has none of its own."""

from functools import cache

import numpy as np
import onnx
from onnx import helper, numpy_helper

from sunahead.bundles.bundle import DEFAULT_BUNDLE, read_bundle
from sunahead_export.folding import compacted
from sunahead_export.onnx_parts import attributes_of, constants_of


@cache
def shipped_expert() -> bytes:
    """Return it in FP32, so that a bundle's higher precisions never depend on a GPU's INT8 kernels."""
    return dequantized(read_bundle(DEFAULT_BUNDLE).graphs["expert"])


def dequantized(graph: bytes) -> bytes:
    """Return the graph with INT8 weights as the floats they stand for, and activations left unrounded."""
    model = onnx.load_from_string(graph)
    constants, nodes = constants_of(model.graph), []
    unrounded: dict[str, str] = {}
    for node in model.graph.node:
        node.input[:] = [unrounded.get(name, name) for name in node.input]
        if node.op_type not in ("QuantizeLinear", "DequantizeLinear"):
            nodes.append(node)
        elif node.input[0] in constants:
            steps, scales, axis = *(constants[name] for name in node.input[:2]), attributes_of(node)["axis"]
            weight = np.moveaxis(np.moveaxis(steps, axis, -1) * scales, -1, axis)
            model.graph.initializer.append(numpy_helper.from_array(weight, node.output[0]))
        else:
            unrounded[node.output[0]] = node.input[0]
    parts = (model.graph.input, model.graph.output, model.graph.initializer)
    model.graph.CopyFrom(helper.make_graph(nodes, "graph", *parts))
    return compacted(model)
