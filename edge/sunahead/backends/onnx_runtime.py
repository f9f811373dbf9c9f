"""Graphs on the CPU."""

import os
from collections.abc import Mapping

import numpy as np

from sunahead.backends.interface import BackendError, Tensor
from sunahead.backends.offline_cores import import_onnxruntime


class OnnxRuntimeBackend:
    name = "onnxruntime"

    def __init__(self, graphs: Mapping[str, bytes]) -> None:
        onnxruntime = import_onnxruntime()  # only here: a device with engines has no use for it
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4  # failures reach the user as BackendError
        # Idle threads would otherwise spin between the small graphs, and between forecasts.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        # Dequantize INT8 weights once, at loading, and not on every run. It also keeps x86 CPUs without
        # VNNI off integer kernels that saturate, so that every CPU gives the reference outputs.
        options.add_session_config_entry("session.disable_quant_qdq", "1")
        options.intra_op_num_threads = _granted_cores()
        self._sessions = {}
        for name, graph in graphs.items():
            try:
                self._sessions[name] = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
            except Exception as error:  # ONNX Runtime's errors share no narrower base
                raise BackendError(f"ONNX Runtime cannot load the graph '{name}': {error}") from error

    def input_names(self, graph: str) -> list[str]:
        return [port.name for port in self._sessions[graph].get_inputs()]

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        try:
            session = self._sessions[graph]
            outputs = session.run(None, {name: inputs[name] for name in self.input_names(graph)})
        except Exception as error:
            raise BackendError(f"ONNX Runtime cannot run the graph '{graph}': {error!r}") from error
        return {port.name: output for port, output in zip(session.get_outputs(), outputs, strict=True)}

    def fetch(self, tensor: Tensor) -> np.ndarray:
        return np.asarray(tensor)

    def close(self) -> None:
        self._sessions.clear()


def _granted_cores() -> int:
    """Return how many cores a confined process may use, or 0 to leave the choice to ONNX Runtime.

    Left alone it pins a thread to every core of the machine, which in a container fails with many errors.
    """
    granted = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    return granted if granted < (os.cpu_count() or 0) else 0
