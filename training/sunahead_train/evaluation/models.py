"""Opening what is to be evaluated: a bundle, or a run that has not been exported."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from sunahead.backends import open_backend
from sunahead.backends.interface import Tensor
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.bundles.bundle import DEFAULT_BUNDLE, Bundle, read_bundle
from sunahead.bundles.manifest import Manifest
from sunahead.errors import SunaheadError
from sunahead.forecasting.model import Model
from sunahead_train.loop.checkpoint import MODEL_FILE, load_model
from sunahead_train.loop.workers import CPU
from sunahead_train.presets import base
from sunahead_train.presets.torch_backend import TorchBackend


class RunBackend(TorchBackend):
    """A trained model's graphs in PyTorch. One without a history expert gets the shipped one."""

    def __init__(self, model: base.Model) -> None:
        super().__init__(model)
        self._borrowed = None
        if "expert" not in self.graphs:
            self._borrowed = OnnxRuntimeBackend({"expert": read_bundle(DEFAULT_BUNDLE).graphs["expert"]})

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if graph == "expert" and self._borrowed:
            return self._borrowed.run(graph, {name: np.asarray(value) for name, value in inputs.items()})
        return super().run(graph, inputs)


def open_model(path: Path, device: torch.device = CPU) -> Model:
    """Open `default`, a bundle or a run. Only a run can use `device`: a bundle runs on the CPU."""
    if str(path) == "default" and not path.is_file():
        path = DEFAULT_BUNDLE
    if path.is_dir() or path.name == MODEL_FILE:
        return open_run(path, device)
    bundle = read_bundle(path)
    return Model(bundle, open_backend(bundle))


def open_run(path: Path, device: torch.device = CPU) -> Model:
    if path.is_dir() and not (path / MODEL_FILE).is_file():
        raise SunaheadError(
            f"{path} is a folder without a trained model. Give the --out folder of a finished `sunahead "
            "train`, or a bundle from `sunahead export`."
        )
    _, trained = load_model(path)
    about = {
        "sampling": trained.sampling(),
        "calibration": trained.calibration or {},
        "training": trained.record,
    }
    return Model(Bundle(Manifest(name="run", version=1, **about), {}), RunBackend(trained.to(device)))
