"""The second stage: from one frame, real or generated, to the power at that moment."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sunahead.sampling.frames.inputs import SIDE_INPUTS, Arrays, nearest, regressor_inputs, to_frames
from sunahead.sampling.frames.settings import Layout
from sunahead.sampling.history import NOW
from sunahead_train.loop.run import Run
from sunahead_train.networks.cnn import CNNS, TIMM, Cnn
from sunahead_train.networks.installed import build_installed
from sunahead_train.networks.ip_unet import IpUnet
from sunahead_train.own_network import PowerRegressor, Shape
from sunahead_train.presets.base import Graph
from sunahead_train.presets.published.cases import (
    Case,
    fit_stage,
    labels,
    sometimes_without_meter,
    split_cases,
)
from sunahead_train.presets.published.folds import Folds
from sunahead_train.presets.published.frame_model import PowerScale, method_graph
from sunahead_train.presets.published.options import UNETS, RegressorOptions
from sunahead_train.presets.published.time_shift import index_at_frames, labelled_frames

SUN_MASK_RADIUS = 5 / 64  # of the picture's width
Generated = tuple[Case, int, np.ndarray]
"""A forecast's case, a lead in minutes, and the uint8 picture generated for it."""


class Regressor(nn.Module):
    def __init__(self, options: RegressorOptions) -> None:
        super().__init__()
        self.options, self.scale = options, PowerScale(options.target)
        self.folds = Folds(options.folds, self._network)
        self.centres = nn.Buffer((torch.arange(options.size_px) + 0.5) / options.size_px, persistent=False)

    def _network(self) -> nn.Module:
        options = self.options
        sizes = (3 + options.sun_mask, options.size_px, SIDE_INPUTS * options.side_inputs)
        if options.network in UNETS:
            return IpUnet(*sizes, options.width, gated=options.network == "ip-unet")
        if options.network in CNNS or options.network.startswith(TIMM):
            return Cnn(options.network, *sizes, 1, options.width)
        shape = Shape(options.size_px, options.width, channels=sizes[0], side_inputs=sizes[2])
        return build_installed(options.network, PowerRegressor, shape, options.own)

    def inputs(self, frames: Tensor, sun_spot: Tensor, side: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return what the networks read: the frames at their size, with the sun mask, and side inputs."""
        if frames.shape[-1] != self.options.size_px:
            frames = functional.interpolate(frames, self.options.size_px, mode="bilinear")
        if self.options.sun_mask:
            across, down = (self.centres - sun_spot[:, :, None]).square().split(1, 1)
            mask = across[:, :, None] + down[..., None] < SUN_MASK_RADIUS**2
            frames = torch.cat([frames, mask.to(frames.dtype)], 1)
        return frames, side if self.options.side_inputs else None

    def regress(
        self, pictures: Tensor, visible: Tensor, sun_spot: Tensor, side: Tensor
    ) -> tuple[Tensor, ...]:
        """Return values [futures, folds, leads] and, for IP-U-Net, its mean map [futures, leads, ...]."""
        futures, leads = pictures.shape[:2]
        frames = ((pictures.clamp(-0.5, 0.5) + 0.5) * visible - 0.5).flatten(0, 1)
        inputs = self.inputs(frames, sun_spot.repeat(futures, 1), side.repeat(futures, 1))
        unets = [member for member in self.folds.members if isinstance(member, IpUnet)]
        if not unets:
            return (self.folds(*inputs).reshape(futures, leads, -1).transpose(1, 2),)
        maps = torch.stack([unet.contribution(*inputs) for unet in unets], 1)
        maps = maps.reshape(futures, leads, *maps.shape[1:])
        return maps.sum((3, 4)).transpose(1, 2), maps.mean(2)

    def graph(self, layout: Layout) -> Graph:
        leads, shape = len(layout.leads_min), (layout.size_px, layout.size_px)
        inputs = {
            "pictures": torch.zeros(1, leads, 3, *shape),
            "visible": torch.ones(shape),
            "sun_spot": torch.zeros(leads, 2),
            "side": torch.zeros(leads, SIDE_INPUTS),
        }
        outputs = ("values", "contribution") if self.options.network in UNETS else ("values",)
        return method_graph(self, "regress", inputs, *outputs)

    def fit(
        self,
        run: Run,
        steps: int,
        size: int,
        leads_min: Sequence[int],
        generated: Sequence[Generated],
    ) -> None:
        """Train on real frames and on a share of generated ones."""
        options = self.options
        cases = split_cases(run, labelled_frames, "frames by day with power", options.folds, options.size_px)
        scale = self.scale()

        def example(
            case: Case, lead: int, rgb: np.ndarray, index: np.ndarray, rng: np.random.Generator
        ) -> Arrays:
            history = sometimes_without_meter(case.day.history(case.number, camera=False), rng)
            extras = {name: array[0] for name, array in regressor_inputs(history, [lead], scale).items()}
            truth = labels(history, [lead], index, scale, case.fold)
            return {"frame": to_frames([rgb], options.size_px)[0], **extras, **truth}

        def real(case: Case, rng: np.random.Generator) -> Arrays:
            # In use, the latest measurement is as old as the frame's lead, so it must be here too.
            row = int(nearest(case.day.times_s, case.day.frame_times_s[case.number]))
            lead = min(int(rng.choice(leads_min)), row - NOW)
            index = index_at_frames(case.day, [case.number], options.time_shift_s)
            return example(
                Case(case.day, row - lead, case.fold), lead, case.day.frames[case.number], index, rng
            )

        def mixed(case: Case, rng: np.random.Generator) -> Arrays:
            if not (generated and rng.random() < options.generated_share):
                return real(case, rng)
            case, lead, rgb = generated[int(rng.integers(len(generated)))]
            return example(case, lead, rgb, case.day.index[[case.number + lead]], rng)

        def loss(batch: dict[str, Tensor]) -> Tensor:
            return self.folds.loss(
                self.folds(*self.inputs(batch["frame"], batch["sun_spot"], batch["side"])), batch
            )

        fit_stage(
            run,
            "regressor",
            self.folds,
            loss,
            cases,
            mixed,
            steps=steps,
            batch_size=size,
            learning_rate=options.learning_rate,
            validation_example=real,
        )
