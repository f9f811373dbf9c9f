"""What runs a bundle's graphs: ONNX Runtime or TensorRT."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sunahead.backends.interface import Backend
    from sunahead.bundles.bundle import Bundle
    from sunahead.config.site import Site


def open_backend(bundle: Bundle, site: Site | None = None) -> Backend:
    """Return the back end for a bundle."""
    from sunahead.backends.onnx_runtime import OnnxRuntimeBackend

    return OnnxRuntimeBackend(bundle.graphs)
