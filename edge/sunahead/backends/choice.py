"""Which back end runs a bundle on this device, and why."""

from dataclasses import dataclass
from pathlib import Path

from sunahead.backends.interface import Backend, BackendError
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.backends.reference import check_engines, require_references
from sunahead.backends.trt.backend import TensorRtBackend
from sunahead.backends.trt.cache import EngineCache
from sunahead.backends.trt.gpu import tensorrt_expected
from sunahead.bundles.bundle import Bundle


@dataclass(frozen=True)
class Choice:
    backend: Backend
    note: str | None = None  # why this is less than the device should manage
    needs_build: bool = False


def choose_backend(bundle: Bundle, state_dir: Path) -> Choice:
    """Return TensorRT if accepted engines are cached and still pass, else ONNX Runtime. Builds nothing."""
    if not tensorrt_expected():
        return on_cpu(bundle)
    try:
        cache = EngineCache(state_dir)
        require_references(bundle)
        verdict = cache.verdict(bundle)
        if verdict is None or (engines := cache.accepted_engines(verdict)) is None:
            return on_cpu(bundle, "The TensorRT engines are not built yet.", needs_build=True)
        note = " ".join(verdict.failures) or None
        if verdict.precision is None:
            return on_cpu(bundle, note)
        backend = TensorRtBackend(engines, verdict.precision)
        try:
            check_engines(bundle, verdict.precision, backend)  # also warms the engines up
        except BackendError:
            backend.close()
            raise
        return Choice(backend, note)
    except BackendError as error:
        return on_cpu(bundle, str(error))


def on_cpu(bundle: Bundle, note: str | None = None, needs_build: bool = False) -> Choice:
    return Choice(OnnxRuntimeBackend(bundle.graphs), note, needs_build)
