"""What TensorRT 10.3 to 10.16 asks of a graph, checked without TensorRT.

From docs/operators.md of onnx-tensorrt, and IQuantizeLayer in TensorRT's NvInfer.h.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import onnx
from onnx import TensorProto

from sunahead_export.onnx_parts import (
    WEIGHT_OPERATORS,
    TensorType,
    attributes_of,
    channel_axes,
    constants_of,
    tensor_types,
)

# From opset 20, TensorRT silently samples nearest-neighbour in GridSample.
OPSET = 18
# Left out although they parse: random numbers (the seed is ignored), ScatterND (wrong before 10.9),
# branches and loops, and all whose output shape depends on the data.
_OPERATORS = """
    Abs Acos Acosh Add And ArgMax ArgMin Asin Asinh Atan Atanh AveragePool BatchNormalization Cast Ceil Celu
    Clip Concat Constant ConstantOfShape Conv ConvTranspose Cos Cosh CumSum DepthToSpace DequantizeLinear Div
    Einsum Elu Equal Erf Exp Expand Flatten Floor Gather GatherElements GatherND Gemm GlobalAveragePool
    GlobalMaxPool Greater GreaterOrEqual GridSample GroupNormalization GRU HardSigmoid HardSwish Identity
    InstanceNormalization IsInf IsNaN LayerNormalization LeakyRelu Less LessOrEqual Log LogSoftmax LSTM MatMul
    Max MaxPool Mean Min Mod Mul Neg Not OneHot Or Pad Pow PRelu QuantizeLinear Range Reciprocal ReduceL1
    ReduceL2 ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd ReduceSum ReduceSumSquare Relu Reshape
    Resize Round ScatterElements Selu Shape Sigmoid Sign Sin Sinh Slice Softmax Softplus Softsign SpaceToDepth
    Split Sqrt Squeeze Sub Sum Tan Tanh Tile TopK Transpose Trilu Unsqueeze Where Xor
"""
OPERATORS = frozenset(_OPERATORS.split())
_REMEDIES = {"Random": "pass noise as an input", "ScatterND": "use torch.where, not indexed assignment"}
_CONSTANT_INPUTS = {"CumSum": 1, "Pad": 3, "TopK": 1, "OneHot": 1, "Squeeze": 1, "Unsqueeze": 1, "Slice": 3}
_RESIZE_COORDINATES = {
    "half_pixel",
    "pytorch_half_pixel",
    "tf_half_pixel_for_nn",
    "asymmetric",
    "align_corners",
}
_PORT_TYPES = (TensorProto.FLOAT, TensorProto.INT32, TensorProto.INT64, TensorProto.BOOL, TensorProto.UINT8)
MAX_TOP_K = 3839


def broken_rules(graph: bytes) -> list[str]:
    """Return each rule that the graph breaks, once. An empty list does not prove that an engine builds."""
    model = onnx.load_from_string(graph)
    types, constants = tensor_types(model), constants_of(model.graph)
    faults = list(_graph_faults(model, types))
    for node in model.graph.node:
        if node.domain or node.op_type not in OPERATORS:
            remedy = next(
                (f"; {text}" for start, text in _REMEDIES.items() if node.op_type.startswith(start)), ""
            )
            faults.append(f"the operator {node.op_type} is not allowed{remedy}")
        elif any(name not in types or types[name].shape is None for name in node.output if name):
            faults.append(f"the output of a {node.op_type} has no static shape")
        elif node.op_type in ("QuantizeLinear", "DequantizeLinear"):
            faults += _quantization_faults(node, model.graph, constants, types)
        else:
            faults += (f"{node.op_type} {fault}" for fault in _node_faults(node, constants, types))
    return list(dict.fromkeys(faults))


def _graph_faults(model: onnx.ModelProto, types: Mapping[str, TensorType]) -> Iterator[str]:
    opsets = {entry.domain: entry.version for entry in model.opset_import}
    if opsets != {"": OPSET}:
        yield f"it must use opset {OPSET} alone, not {opsets}"
    if any(tensor.data_location == TensorProto.EXTERNAL for tensor in model.graph.initializer):
        yield "its weights lie in a separate file"
    ports = [port.name for port in (*model.graph.input, *model.graph.output)]
    for port in ports:
        if types[port].shape is None:
            yield f"'{port}' has no static shape"
        if types[port].element not in _PORT_TYPES:
            yield f"'{port}' must be float32, int32, int64, bool or uint8"
    inner = {each.element for name, each in types.items() if name not in ports}
    if TensorProto.UINT8 in inner:
        yield "uint8 may only be an input or output"
    if TensorProto.DOUBLE in inner:
        yield "it computes in float64, which TensorRT would narrow"


def _node_faults(
    node: onnx.NodeProto, constants: Mapping[str, np.ndarray], types: Mapping[str, TensorType]
) -> Iterator[str]:
    kind, given = node.op_type, attributes_of(node)
    place = 1 if kind.startswith("Reduce") else _CONSTANT_INPUTS.get(kind, len(node.input))
    if any(name and name not in constants for name in node.input[place : place + 1]):
        yield "needs constant axes or counts"
    rank = len(types[node.output[0]].shape or ())
    if kind == "GridSample" and rank != 4:
        yield "must be 4-D; fold time into the batch"
    if kind == "Resize":
        if given.get("mode", "nearest") not in ("nearest", "linear") or given.get("antialias"):
            yield "must be nearest or linear, without antialiasing"
        if given.get("coordinate_transformation_mode", "half_pixel") not in _RESIZE_COORDINATES:
            yield f"cannot use {given['coordinate_transformation_mode']} coordinates"
    if kind in ("MaxPool", "AveragePool") and (rank not in (4, 5) or max(given.get("dilations", [1])) > 1):
        yield "must be 2-D or 3-D, without dilation"
    if kind in ("MaxPool", "LayerNormalization") and any(node.output[1:]):
        yield "may give its first output only"
    if kind == "ConvTranspose" and min(given.get("pads", [0])) < 0:
        yield "cannot have negative padding"
    if kind == "InstanceNormalization" and len({types[name].element for name in node.input}) > 1:
        yield "needs data, scale and bias of one type"
    if kind == "TopK" and (not given.get("sorted", 1) or np.max(constants.get(node.input[1], 0)) > MAX_TOP_K):
        yield f"must be sorted, with K up to {MAX_TOP_K}"


def _quantization_faults(
    node: onnx.NodeProto,
    graph: onnx.GraphProto,
    constants: Mapping[str, np.ndarray],
    types: Mapping[str, TensorType],
) -> Iterator[str]:
    data, scale, zero = node.input[0], *(constants.get(name) for name in [*node.input, ""][1:3])
    quantizes = node.op_type == "QuantizeLinear"
    readers = [other for other in graph.node if node.output[0] in other.input]
    if types[node.output[0] if quantizes else data].element != TensorProto.INT8:
        yield "quantized tensors must be signed int8, and biases must stay float"
    if any(node.input[2:]) and (zero is None or zero.any()):
        yield "zero points must be constant and zero"
    if quantizes and any(reader.op_type != "DequantizeLinear" for reader in readers):
        yield "QuantizeLinear may only feed DequantizeLinear"
    if scale is None or not (np.isfinite(scale) & (scale > 0)).all():
        yield "scales must be constant, finite and positive"
    elif scale.size > 1:
        rounded = {
            n.output[0] for n in graph.node if n.op_type == "QuantizeLinear" and n.input[0] in constants
        }
        if data not in constants and data not in rounded:
            yield "activations must have one scale for the whole tensor"
        elif any(
            reader.op_type in WEIGHT_OPERATORS
            and channel_axes(reader)[0] != attributes_of(node).get("axis", 1)
            for reader in readers
        ):
            yield "weights must have their scales along the output channels"
