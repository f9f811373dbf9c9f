"""Working out at export all that does not depend on a graph's inputs, and dropping what is then unused."""

from collections.abc import Iterable, Mapping

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from sunahead.errors import SunaheadError
from sunahead_export.onnx_parts import attributes_of, constants_of

# Folding DequantizeLinear would turn INT8 weights back into floats.
_KEPT = ("DequantizeLinear", "RandomNormal", "RandomUniform", "RandomNormalLike", "RandomUniformLike")
_SMALL = 256  # values; a larger constant is stored only if it is no larger than what it is made from


def with_constants_folded(model: onnx.ModelProto, examples: Mapping[str, np.ndarray]) -> onnx.ModelProto:
    """Replace shape arithmetic, masking and rounding of weights by their results, and fix every shape.

    Shapes are static, so one run on the examples gives all these values.
    """
    graph = model.graph
    constants, ports = constants_of(graph), {port.name for port in graph.output}
    known, candidates = {"", *constants}, []
    for node in graph.node:
        is_fixed = node.op_type in ("Shape", "Size") or known.issuperset(node.input)
        if is_fixed and node.op_type not in _KEPT and node.output[0] not in constants:
            known.update(node.output)
            candidates.append(node)
    values = _evaluate(model, [name for node in candidates for name in node.output], examples)
    for node in candidates:
        sources = [] if node.op_type in ("Shape", "Size") else [name for name in node.input if name]
        if all(name in constants for name in sources) and all(name in values for name in node.output):
            size = sum(values[name].size for name in node.output)
            if size <= max(_SMALL, sum(constants[name].size for name in sources)):
                constants |= {name: values[name] for name in node.output}
    constants = {name: value for name, value in constants.items() if name not in ports}
    nodes = [node for node in graph.node if not all(name in constants for name in node.output)]
    nodes = _with_weights_transposed(nodes, constants)
    outputs = [
        helper.make_tensor_value_info(port.name, port.type.tensor_type.elem_type, values[port.name].shape)
        for port in graph.output
    ]
    stored = [numpy_helper.from_array(value, name) for name, value in constants.items()]
    model.graph.CopyFrom(helper.make_graph(nodes, "graph", graph.input, outputs, stored))
    return model


def compacted(model: onnx.ModelProto) -> bytes:
    """Serialise without dead nodes, repeated constants or long names, which can outweigh small weights."""
    graph = model.graph
    if any(attribute.HasField("g") for node in graph.node for attribute in node.attribute):
        return model.SerializeToString()  # branches use names from outside; the rule check refuses them
    needed, nodes = {port.name for port in graph.output}, []
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            needed.update(filter(None, node.input))
            nodes.append(node)
    names = {"": "", **{port.name: port.name for port in (*graph.input, *graph.output)}}
    stored: dict[bytes, onnx.TensorProto] = {}
    for tensor in graph.initializer:
        if (name := tensor.name) in needed:
            tensor.ClearField("name")
            twin = stored.setdefault(tensor.SerializeToString(), tensor)
            twin.name = names[name] = twin.name or f"_{len(names):x}"
    for node in reversed(nodes):
        node.ClearField("name")
        node.ClearField("doc_string")
        node.input[:] = [names[name] for name in node.input]
        node.output[:] = [names.setdefault(name, f"_{len(names):x}") for name in node.output]
    model.graph.CopyFrom(
        helper.make_graph(nodes[::-1], "graph", graph.input, graph.output, [*stored.values()])
    )
    return model.SerializeToString()


def _evaluate(
    model: onnx.ModelProto, names: Iterable[str], examples: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return these tensors and the graph's outputs."""
    probe = onnx.ModelProto()
    probe.CopyFrom(model)
    wanted = list(dict.fromkeys([*(port.name for port in model.graph.output), *names]))
    del probe.graph.output[:]
    probe.graph.output.extend(onnx.ValueInfoProto(name=name) for name in wanted)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    try:
        session = onnxruntime.InferenceSession(probe.SerializeToString(), options, ["CPUExecutionProvider"])
        results = session.run(wanted, {port.name: examples[port.name] for port in session.get_inputs()})
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        raise SunaheadError(f"ONNX Runtime cannot run an exported graph: {error}") from error
    return {name: value for name, value in zip(wanted, results, strict=True) if isinstance(value, np.ndarray)}


def _with_weights_transposed(
    nodes: list[onnx.NodeProto], constants: dict[str, np.ndarray]
) -> list[onnx.NodeProto]:
    """Store INT8 weights as MatMul takes them, so that DequantizeLinear feeds it directly."""
    weights = {n.output[0]: n for n in nodes if n.op_type == "DequantizeLinear" and n.input[0] in constants}
    result = []
    for node in nodes:
        if node.op_type == "Transpose" and (source := weights.get(node.input[0])):
            order, name = attributes_of(node)["perm"], f"{node.output[0]} stored"
            constants[name] = constants[source.input[0]].transpose(order)
            axis = order.index(attributes_of(source).get("axis", 1))
            node = helper.make_node("DequantizeLinear", [name, *source.input[1:]], node.output, axis=axis)
        result.append(node)
    return result
