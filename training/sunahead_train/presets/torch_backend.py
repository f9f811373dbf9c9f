"""A model's graphs in PyTorch, behind the device's back-end interface."""

from collections.abc import Mapping

import numpy as np
import torch

from sunahead.backends.interface import Tensor
from sunahead_train.presets.base import Model


class TorchBackend:
    """Lets the device's samplers drive a model that has not been exported, on whichever device it is."""

    name = "pytorch"

    def __init__(self, model: Model) -> None:
        self.graphs = model.eval().graphs()
        self.device = next(model.parameters()).device
        for graph in self.graphs.values():
            graph.module.eval()

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        wanted = self.graphs[graph]
        given = [inputs[name] for name in wanted.inputs]
        tensors = [x if isinstance(x, torch.Tensor) else torch.from_numpy(np.array(x)) for x in given]
        with torch.no_grad():
            return wanted.run([tensor.to(self.device) for tensor in tensors])

    def fetch(self, tensor: Tensor) -> np.ndarray:
        return np.array(tensor.cpu().numpy() if isinstance(tensor, torch.Tensor) else tensor)

    def close(self) -> None:
        self.graphs.clear()
