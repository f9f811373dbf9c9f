"""From PyTorch modules to ONNX graphs with static shapes."""

import io
import warnings

import onnx
import torch

from sunahead.errors import SunaheadError
from sunahead_export.folding import compacted, with_constants_folded
from sunahead_export.tensorrt_rules import OPSET
from sunahead_train.presets.base import Graph, Model


def export_graphs(model: Model) -> dict[str, bytes]:
    return {name: export_graph(name, graph) for name, graph in model.eval().graphs().items()}


def export_graph(name: str, graph: Graph) -> bytes:
    stream = io.BytesIO()
    graph.module.eval()
    with warnings.catch_warnings():
        # The tracer warns wherever a shape becomes a constant, which is the aim here.
        warnings.simplefilter("ignore")
        try:
            torch.onnx.export(
                graph.module,
                tuple(graph.inputs.values()),
                stream,  # type: ignore[arg-type]
                input_names=list(graph.inputs),
                output_names=list(graph.outputs),
                opset_version=OPSET,
                dynamo=False,  # the tracing exporter takes a small fraction of the time
            )
        except torch.onnx.errors.OnnxExporterError as error:
            raise SunaheadError(f"The graph '{name}' has no form in ONNX opset {OPSET}: {error}") from error
    examples = {port: example.detach().cpu().numpy() for port, example in graph.inputs.items()}
    return compacted(with_constants_folded(onnx.load_from_string(stream.getvalue()), examples))
