"""Systems that go from past frames and power straight to future power: SUNSET, MobileNet, ConvLSTM, ACMCA."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sunahead.bundles.manifest import Sampling
from sunahead.sampling.frames.inputs import Arrays, power_inputs
from sunahead_train.loop.run import Run
from sunahead_train.networks.acmca import Acmca
from sunahead_train.networks.cnn import StackedFrames
from sunahead_train.networks.convlstm import ConvLstmForecaster
from sunahead_train.networks.installed import build_installed
from sunahead_train.own_network import PowerForecaster, Shape
from sunahead_train.presets.base import Config, Graph
from sunahead_train.presets.published.cases import Case, fit_stage, labels, past_clip, sometimes_without_meter
from sunahead_train.presets.published.folds import Folds
from sunahead_train.presets.published.frame_model import FrameModel, PowerScale, past_frames
from sunahead_train.presets.published.imagenet import start_from_imagenet
from sunahead_train.presets.published.options import FORECASTERS, ForecasterOptions, parse


class ForecasterModel(FrameModel):
    def __init__(self, config: Config) -> None:
        options = parse(ForecasterOptions, config)
        super().__init__(config, options.layout)
        self.options, self.scale = options, PowerScale(options.target)
        self.folds = Folds(options.folds, lambda: _network(options))

    def graphs(self) -> dict[str, Graph]:
        power = {name: torch.zeros(1, self.layout.past_frames) for name in ("past", "known")}
        return {"forecast": Graph(self.folds, past_frames(self.layout) | power, ("values",))}

    def sampling(self) -> Sampling:
        return self.frame_sampling("direct", 1, self.scale(), pictures="none")

    def fit(self, run: Run) -> None:
        self.scale.fit(run.training)
        if not run.fine_tuning:
            start_from_imagenet(self.folds, self.options)
        self.fit_networks(run)
        self.fit_mixture(run, self.options.fit_cases)

    def fit_networks(self, run: Run) -> None:
        options, layout, leads_min = self.options, self.layout, np.array(self.layout.leads_min)
        cases = self.forecast_cases(run, options.folds, layout.size_px)
        scale = self.scale()

        def example(case: Case, rng: np.random.Generator) -> Arrays:
            history = sometimes_without_meter(case.day.history(case.number, camera=False), rng)
            truth = labels(history, leads_min, case.day.index[case.number + leads_min], scale, case.fold)
            return past_clip(case, layout) | power_inputs(history, layout, scale) | truth

        def loss(batch: dict[str, Tensor]) -> Tensor:
            frames = batch["frames"]
            if options.rotate and self.folds.training:
                frames = rotated(frames, 2 * torch.pi * torch.rand(len(frames), device=frames.device))
            return self.folds.loss(self.folds(frames, batch["ages"], batch["past"], batch["known"]), batch)

        fit_stage(
            run,
            "forecaster",
            self.folds,
            loss,
            cases,
            example,
            steps=run.steps,
            batch_size=options.batch_size,
            learning_rate=options.learning_rate,
        )


def rotated(clips: Tensor, angles: Tensor) -> Tensor:
    """Turn all frames of each clip [batch, frames, 3, height, width] about the zenith, by radians [batch]."""
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
    turns, stacked = torch.stack([cos, -sin, zero, sin, cos, zero], 1).reshape(-1, 2, 3), clips.flatten(1, 2)
    with torch.autocast(clips.device.type, enabled=False):
        grid = functional.affine_grid(turns, list(stacked.shape), align_corners=False)
        return functional.grid_sample(stacked + 0.5, grid, align_corners=False).reshape(clips.shape) - 0.5


def _network(options: ForecasterOptions) -> nn.Module:
    if options.network not in FORECASTERS:
        shape = Shape(options.size_px, options.width, options.past_frames, len(options.leads_min))
        return build_installed(options.network, PowerForecaster, shape, options.own)
    sizes = (options.past_frames, options.size_px, len(options.leads_min), options.width)
    if options.network == "convlstm":
        return ConvLstmForecaster(*sizes[1:])
    return Acmca(*sizes) if options.network == "acmca" else StackedFrames(options.network, *sizes)
