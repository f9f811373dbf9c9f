"""What runs a bundle's graphs: ONNX Runtime or TensorRT."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sunahead.backends.interface import Backend
    from sunahead.bundles.bundle import Bundle
    from sunahead.config.site import Site


def open_backend(bundle: Bundle, site: Site | None = None) -> Backend:
    """Return TensorRT where the site's device has accepted engines for the bundle, else ONNX Runtime."""
    from sunahead.backends.choice import choose_backend, on_cpu  # they import this package

    return (choose_backend(bundle, site.device.state_dir) if site else on_cpu(bundle)).backend
