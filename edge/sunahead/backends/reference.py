"""Recording what a bundle's graphs give on the workstation, and comparing a back end with that."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from sunahead.backends.interface import Backend, BackendError, Tensor
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.bundles.bundle import Bundle, Reference
from sunahead.bundles.manifest import Precision
from sunahead.errors import SunaheadError

# Correct kernels still differ: they sum in another order, and an INT8 activation that rounds the other
# way moves by a whole step.
TOLERANCES: dict[Precision, float] = {"fp32": 0.005, "fp16": 0.02, "int8": 0.05}
# On a GPU, rounding alone can take an intermediate INT8 tensor past that. So there the references only
# catch an engine that is broken outright, and delivery.rehearsal judges the rest by its forecasts.
INT8_ENGINE_TOLERANCE = 0.5
KEPT_VALUES = 4093  # of each output; a prime, so that the picks do not line up with an axis
_SMALLEST_SCALE = 0.01  # below this, an output is judged by its absolute error


class _Recorder(OnnxRuntimeBackend):
    """Keeps the inputs of each graph's first and latest run: the two ends of a sampling loop."""

    def __init__(self, graphs: Mapping[str, bytes]) -> None:
        super().__init__(graphs)
        self.runs: dict[str, list[dict[str, np.ndarray]]] = {}

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        outputs = super().run(graph, inputs)
        taken = {name: _coarse(np.array(inputs[name])) for name in self.input_names(graph)}
        self.runs[graph] = [*self.runs.get(graph, [])[:1], taken]
        return outputs


def with_references(bundle: Bundle, exercise: Callable[[Backend], object]) -> Bundle:
    """Return the bundle with references. `exercise` must run every graph, best on a real, cloudy sky."""
    recorder = _Recorder(bundle.graphs)
    exercise(recorder)
    if unused := sorted(bundle.graphs.keys() - recorder.runs.keys()):
        raise SunaheadError(f"The graph '{unused[0]}' never ran, so it has no reference. Leave it out.")
    references = []
    for precision in bundle.precisions:
        backend = OnnxRuntimeBackend(bundle.graphs_at(precision))
        for graph, runs in recorder.runs.items():
            for inputs in runs:
                outputs = backend.run(graph, inputs)
                if not all(np.isfinite(output).all() for output in outputs.values()):
                    raise SunaheadError(
                        f"The {precision} graph '{graph}' gives NaN or infinity. Use a higher precision."
                    )
                thinned = {name: _thin(output) for name, output in outputs.items()}
                references.append(Reference(graph, precision, TOLERANCES[precision], inputs, thinned))
    return replace(bundle, references=tuple(references))


def require_references(bundle: Bundle) -> None:
    if not bundle.references:
        raise BackendError("The bundle has no reference outputs to check against. Export it again.")


def check_engines(bundle: Bundle, precision: Precision, backend: Backend) -> None:
    check_references(bundle, precision, backend, INT8_ENGINE_TOLERANCE if precision == "int8" else 0)


def check_references(bundle: Bundle, precision: Precision, backend: Backend, at_least: float = 0) -> float:
    """Return the back end's largest relative error. Raises BackendError if one is past its tolerance.

    `at_least` widens the bundle's own tolerances.
    """
    require_references(bundle)
    references = [reference for reference in bundle.references if reference.precision == precision]
    worst = 0.0
    for reference in references:
        outputs = backend.run(reference.graph, reference.inputs)
        tolerance = max(reference.tolerance, at_least)
        for name, expected in reference.outputs.items():
            error = _relative_error(backend.fetch(outputs[name]), expected) if name in outputs else np.inf
            if not error <= tolerance:
                finding = f"is off by {error:.1%}" if np.isfinite(error) else "is missing, misshapen or NaN"
                raise BackendError(
                    f"On {backend.name}, '{name}' of the graph '{reference.graph}' {finding}; "
                    f"it must be within {tolerance:.1%} of the bundle's reference."
                )
            worst = max(worst, error)
    return worst


def _relative_error(output: np.ndarray, expected: np.ndarray) -> float:
    """RMS error over the reference's RMS; for whole numbers such as tokens, the share that differ."""
    actual = _thin(output)
    if actual.shape != expected.shape or not np.isfinite(output).all():
        return np.inf
    if not expected.size:
        return 0.0
    if expected.dtype.kind in "ib":
        return float(np.mean(actual != expected))
    scale = max(_rms(expected.astype(float)), _SMALLEST_SCALE)
    return _rms(actual.astype(float) - expected) / scale


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _thin(output: np.ndarray) -> np.ndarray:
    count = min(output.size, KEPT_VALUES)
    return output.ravel()[np.arange(count) * output.size // max(count, 1)]


def _coarse(array: np.ndarray) -> np.ndarray:
    """Round to half precision's digits, which lets an input pack into about 60 % of the space."""
    if array.dtype != np.float32 or not (np.abs(array) < np.finfo(np.float16).max).all():
        return array
    return array.astype(np.float16).astype(np.float32)
