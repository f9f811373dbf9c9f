"""Another package's `SkyGenerator` as the first stage."""

from typing import Any

import torch
from torch import Tensor

from sunahead_train.loop.run import Run
from sunahead_train.networks.installed import build_installed
from sunahead_train.own_network import Shape, SkyGenerator
from sunahead_train.presets.base import Graph
from sunahead_train.presets.published.frame_model import method_graph, past_frames
from sunahead_train.presets.published.generator import Generator
from sunahead_train.presets.published.options import OwnGeneratorOptions


class OwnGenerator(Generator):
    stochastic = True

    def __init__(self, options: OwnGeneratorOptions) -> None:
        super().__init__(options)
        shape = Shape(options.size_px, options.width, options.past_frames, len(options.leads_min))
        self.network = build_installed(options.network, SkyGenerator, shape, options.own)

    def predict(self, frames: Tensor, ages: Tensor, noise: Tensor) -> Tensor:
        futures = noise.shape[0]
        return self.network(frames.expand(futures, -1, -1, -1, -1), ages.expand(futures, -1), noise)

    def graphs(self, futures: int) -> dict[str, Graph]:
        inputs = past_frames(self.layout) | {"noise": torch.zeros(futures, self.network.noise_size)}
        return {"predict": method_graph(self, "predict", inputs, "pictures")}

    def settings(self) -> dict[str, Any]:
        return {"pictures": "network", "noise_size": self.network.noise_size}

    def fit(self, run: Run, steps: int, size: int) -> None:
        def loss(batch: dict[str, Tensor]) -> Tensor | dict[str, Tensor]:
            return self.network.loss(batch["frames"], batch["ages"], batch["future"])

        self.fit_stage(run, "generator", self.network, loss, steps, size)
