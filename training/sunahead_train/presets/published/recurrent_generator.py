"""ConvLSTM, PhyDNet and PhyDNet with an adversarial loss: one future for each history."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from sunahead.sampling.frames.inputs import TIME_SCALE_MIN
from sunahead_train.loop.run import Run
from sunahead_train.networks.phydnet import Discriminator, FramePredictor
from sunahead_train.presets.base import Graph
from sunahead_train.presets.published.frame_model import method_graph, past_frames
from sunahead_train.presets.published.generator import Generator
from sunahead_train.presets.published.options import RecurrentOptions

# Frames differ by hundredths, so an unweighted moment loss would take up the whole clipped gradient.
MOMENT_WEIGHT = 0.01


class RecurrentGenerator(Generator):
    def __init__(self, options: RecurrentOptions) -> None:
        super().__init__(options)
        self.adversarial_weight = options.adversarial_weight
        self.predictor = FramePredictor(options.width, options.layers, options.physics)
        self.discriminator = Discriminator(options.width) if options.adversarial_weight else None
        self.future_ages = nn.Buffer(-torch.tensor([options.leads_min]) / TIME_SCALE_MIN, persistent=False)

    def predict(self, frames: Tensor, ages: Tensor) -> Tensor:
        return self.predictor(frames, ages, self.future_ages.expand(frames.shape[0], -1))

    def graphs(self, futures: int) -> dict[str, Graph]:
        return {"predict": method_graph(self, "predict", past_frames(self.layout), "pictures")}

    def settings(self) -> dict[str, Any]:
        return {"pictures": "network"}

    def fit(self, run: Run, steps: int, size: int) -> None:
        self.fit_stage(run, "predictor", self, self.losses, steps, size)

    def losses(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        predicted, future = self.predict(batch["frames"], batch["ages"]), batch["future"]
        losses = {"frames": functional.mse_loss(predicted, future)}
        if self.predictor.phycell and self.training:
            losses["moment"] = MOMENT_WEIGHT * self.predictor.phycell.moment_loss()
        # Validation leaves these out: they measure the contest, not the forecast.
        if self.discriminator and self.training:
            own, fooling = self.discriminator.losses(future.flatten(0, 1), predicted.flatten(0, 1))
            losses |= {
                "discriminator": self.adversarial_weight * own,
                "fooling": self.adversarial_weight * fooling,
            }
        return losses
