"""One PyTorch module as a model and as an ONNX graph."""

import onnx

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead_export.onnx_graphs import export_graph
from sunahead_train.presets.base import Graph, Model


class OneGraph(Model):
    def __init__(self, network, example):
        super().__init__({})
        self.network, self.example = network.eval(), example

    def graphs(self):
        return {"only": Graph(self.network, {"x": self.example}, ("y",))}


def exported(module, example):
    return export_graph("only", Graph(module, {"x": example}, ("y",)))


def run_onnx(graph, x):
    return OnnxRuntimeBackend({"only": graph}).run("only", {"x": x.numpy()})["y"]


def operators(graph):
    return [node.op_type for node in onnx.load_from_string(graph).graph.node]
