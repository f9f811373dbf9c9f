"""The little that a sampling loop needs from ONNX Runtime or TensorRT."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from sunahead.errors import SunaheadError

Tensor = Any
"""A numpy array, or a back end's own handle to an output that is still on its device."""


class BackendError(SunaheadError):
    """A graph could not be loaded or run."""


class Backend(Protocol):
    name: str  # for the status message, such as "onnxruntime" or "tensorrt-int8"

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Run one of the bundle's graphs, ignoring inputs it does not take.

        Outputs stay on the device and may be passed to any graph. They last through the next run of
        the same graph, so a step can read its own previous output, and no longer.
        """

    def fetch(self, tensor: Tensor) -> np.ndarray:
        """Wait for an output and return it as an array that the caller may keep."""

    def close(self) -> None: ...
