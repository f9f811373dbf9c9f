"""What `sunahead bench` compares the default model with: the same design, run the plain way."""

from collections.abc import Mapping

import torch

from sunahead.backends.interface import Tensor
from sunahead.bundles.bundle import Bundle
from sunahead.sampling.fields.sampler import FieldSampler
from sunahead.sampling.history import Sampler
from sunahead_train.default.model import FieldModel
from sunahead_train.first_release.baseline import EagerSampler
from sunahead_train.first_release.model import DefaultModel
from sunahead_train.presets.default import DEFAULT, FIRST_RELEASE
from sunahead_train.presets.torch_backend import TorchBackend


class UncachedBackend(TorchBackend):
    """Eager PyTorch, one future at a time, with the context encoded anew for each."""

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if graph == "context":
            return dict(inputs)
        if graph != "sample":
            return super().run(graph, inputs)
        fields = []
        for row in range(inputs["noise"].shape[1]):
            own = {name: inputs[name][:, row : row + 1] for name in ("points", "leads_min", "noise")}
            fields.append(super().run(graph, {**inputs, **super().run("context", inputs), **own})["field"])
        return {"field": torch.cat(fields, 2)}


def eager_baseline(bundle: Bundle) -> Sampler | None:
    """The dense weights are not in a bundle, and timing does not need them, so they are random."""
    sampling, config = bundle.manifest.sampling, bundle.manifest.training.get("config")
    if sampling.inputs == "cloud-fields":
        return FieldSampler(sampling, UncachedBackend(FieldModel(config or DEFAULT.sizes["edge"])))
    if sampling.inputs == "sun-views":
        return EagerSampler(DefaultModel(config or FIRST_RELEASE.sizes["edge"]))
    return None
