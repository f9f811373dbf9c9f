"""What all published systems share: their scale of power, and the mixture that spreads their forecasts."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from sunahead.bundles.manifest import Sampling
from sunahead.imaging.grid import GRID_PX
from sunahead.sampling.frames.inputs import Arrays
from sunahead.sampling.frames.sampler import FrameSampler
from sunahead.sampling.frames.settings import Layout, Mixture, Scale, Target
from sunahead.sampling.history import AHEAD_MIN
from sunahead.sampling.registry import make_sampler
from sunahead_train.data.day import Day
from sunahead_train.loop.cache import computed_once
from sunahead_train.loop.run import Run
from sunahead_train.presets.base import Config, Graph, Model
from sunahead_train.presets.published.cases import Cases, split_cases, with_truth_at
from sunahead_train.presets.published.mixture_fit import BINS, fit_gaussians, index_histogram
from sunahead_train.presets.torch_backend import TorchBackend


class _Method(nn.Module):
    def __init__(self, owner: nn.Module, name: str, constants: dict[str, int]) -> None:
        super().__init__()
        self.owner, self.name, self.constants, self.training = owner, name, constants, owner.training

    def forward(self, *inputs: Tensor) -> Any:
        return getattr(self.owner, self.name)(*inputs, **self.constants)


def method_graph(
    owner: nn.Module, name: str, inputs: dict[str, Tensor], *outputs: str, **constants: int
) -> Graph:
    """Return the graph that runs one of a module's methods."""
    return Graph(_Method(owner, name, constants), inputs, outputs)


def past_frames(layout: Layout) -> dict[str, Tensor]:
    """Return example inputs in the shapes of `frame_inputs`."""
    frames = torch.zeros(1, layout.past_frames, 3, layout.size_px, layout.size_px)
    return {"frames": frames, "ages": torch.zeros(1, layout.past_frames)}


class PowerScale(nn.Module):
    """The device's `Scale`, in a form that a checkpoint keeps."""

    def __init__(self, target: Target) -> None:
        super().__init__()
        self.target, self.typical_power = target, nn.Buffer(torch.ones(()))

    def fit(self, days: Sequence[Day]) -> None:
        rows = [day.cases(camera=False) for day in days]
        powers = np.concatenate([day.index[r] * day.clear_sky[r] for day, r in zip(days, rows, strict=True)])
        if powers.size:
            self.typical_power.fill_(max(np.quantile(powers, 0.95), 0.01))

    def forward(self) -> Scale:
        return Scale(target=self.target, typical_power=self.typical_power.item())


class FrameModel(Model):
    def __init__(self, config: Config, layout: Layout) -> None:
        super().__init__(config)
        self.layout = layout
        self.histogram = nn.Buffer(torch.full((BINS,), 1 / BINS))
        # The prior's weight and the Gaussians' width. A row for every minute lets --from change the reach.
        self.mixture = nn.Buffer(torch.full((AHEAD_MIN + 1, 2), 0.1))

    def frame_sampling(self, sampler: Any, batch: int, scale: Scale, **settings: Any) -> Sampling:
        weights, sigmas = self.mixture[list(self.layout.leads_min)].T.tolist()
        mixture = Mixture(histogram=self.histogram.tolist(), prior_weights=weights, sigmas=sigmas)
        shared = {"layout": self.layout, "scale": scale, "mixture": mixture}
        settings |= {name: record.model_dump(mode="json") for name, record in shared.items()}
        reach_min = self.layout.leads_min[-1]
        return Sampling(sampler=sampler, inputs="frames", reach_min=reach_min, batch=batch, settings=settings)

    def sampler(self) -> FrameSampler:
        """Return the device's sampler, on PyTorch."""
        return cast(FrameSampler, make_sampler(self.sampling(), TorchBackend(self)))

    def forecast_cases(self, run: Run, folds: int = 1, size_px: int = GRID_PX) -> tuple[Cases, Cases]:
        needs = f"frames by day with power up to {self.layout.leads_min[-1]} minutes later"
        return split_cases(run, with_truth_at(self.layout.leads_min), needs, folds, size_px)

    def fit_mixture(self, run: Run, count: int) -> None:
        """Fit it to forecasts for the validation days, or for the training days if there are none."""
        training, validation = self.forecast_cases(run)
        cases, sampler = list((validation or training).spread(count)), self.sampler()

        def forecast(number: int) -> Arrays:
            history = cases[number].day.history(cases[number].number)
            index = sampler.to_index(
                history, sampler.members(history, sampler.batch, run.rng("mixture", number))
            )
            return {"members": index.reshape(-1, len(sampler.leads_min))}

        members = computed_once(run, "mixture", len(cases), forecast)["members"]
        truth = [case.day.index[case.number + sampler.leads_min] for case in cases]
        histogram = index_histogram(day.index[day.cases(camera=False)] for day in run.training)
        per_lead = zip(np.moveaxis(members, 2, 0), np.transpose(truth), strict=True)
        fitted = [fit_gaussians(histogram, *lead) for lead in per_lead]
        self.mixture[list(self.layout.leads_min)] = self.mixture.new_tensor(fitted)
        self.histogram.copy_(torch.from_numpy(histogram))
