"""Checking that the ONNX graphs compute what PyTorch does, on inputs that the tracer never saw."""

from dataclasses import replace

from sunahead.backends.interface import BackendError
from sunahead.backends.reference import check_references
from sunahead.bundles.bundle import Bundle
from sunahead.errors import SunaheadError
from sunahead_train.presets.base import Model
from sunahead_train.presets.torch_backend import TorchBackend


def check_against_pytorch(bundle: Bundle, model: Model) -> None:
    """`bundle` holds the model's graphs, with references."""
    backend = TorchBackend(model)
    # The examples stand in for inputs that a graph ignores, which ONNX leaves out.
    own = tuple(
        replace(reference, inputs={name: x.numpy() for name, x in graph.inputs.items()} | reference.inputs)
        for reference in bundle.references
        if (graph := backend.graphs.get(reference.graph))
    )
    try:
        check_references(replace(bundle, references=own), bundle.manifest.precision, backend)
    except BackendError as error:
        raise SunaheadError(
            f"No bundle was written: ONNX Runtime and PyTorch disagree. {error} Look for Python code that "
            "branches on a tensor's values; tracing keeps only the branch that the example inputs took."
        ) from None
