"""Made-up days and a toy preset, quick enough for tests of what surrounds a model."""

from functools import cache

import numpy as np
import torch
from scipy.special import ndtri
from torch import nn

from sunahead.bundles.manifest import Sampling
from sunahead.imaging.grid import GRID_DIRECTIONS
from sunahead.sampling.expert import history_inputs
from sunahead.sampling.frames.inputs import frame_inputs, power_inputs
from sunahead.sampling.frames.settings import DirectSettings, Layout, Mixture, Scale
from sunahead.sampling.history import AHEAD_MIN, LEVELS
from sunahead.simulator.site import demo_site
from sunahead.solar.plant import Plant
from sunahead_train.data.day import day_minutes_s, make_day
from sunahead_train.presets.base import SIZES, Graph, Model, Preset

LAYOUT = Layout(size_px=8, past_frames=2, step_min=5, leads_min=(5, 15))
SCALE = Scale(target="csi")


@cache
def wavy_day(date="2025-05-20", name="demo", camera=True, swing=0.3):
    """Power that swings slowly all day, and for three hours a sky whose brightness runs ten minutes ahead."""
    site = demo_site()
    site = site.model_copy(update={"site": site.site.model_copy(update={"name": name})})
    plant, times_s = Plant(site), day_minutes_s(site, date)

    def index(at_s):
        return 1 - swing + swing * np.sin(at_s / 590)

    power = plant.to_power(index(times_s), plant.clear_sky(times_s))
    if not camera:
        return make_day(site, date, times_s, power)
    frame_times_s = times_s[len(times_s) // 2] // 300 * 300 + np.arange(0, 3 * 3600, 300)
    visible = GRID_DIRECTIONS[..., 2] > 0.1
    speckle = np.random.default_rng(0).integers(0, 40, (len(frame_times_s), *visible.shape, 3))
    frames = (200 * index(frame_times_s + 600)[:, None, None, None] + speckle) * visible[..., None]
    return make_day(site, date, times_s, power, frame_times_s, frames.astype(np.uint8), visible)


class ToyExpert(nn.Module):
    def forward(self, latest):
        growth = np.sqrt(np.arange(1, AHEAD_MIN + 1))[:, None]
        return latest[:, None] + torch.tensor(0.06 * growth * ndtri(LEVELS)).float()


class ToyNetwork(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.sky = nn.Sequential(
            *(nn.Conv2d(6, width, 3, 2), nn.BatchNorm2d(width), nn.ReLU()),
            *(nn.Conv2d(width, 16, 3), nn.Flatten()),
        )
        self.head = nn.Sequential(
            nn.Linear(18, 2 * width), nn.SiLU(), nn.Dropout(0.05), nn.Linear(2 * width, 2)
        )

    def forward(self, frames, past):
        return 0.7 + self.head(torch.cat([self.sky(frames.flatten(1, 2)), past - 0.7], 1))[:, None]


class ToyModel(Model):
    def __init__(self, config):
        super().__init__(config)
        self.network = ToyNetwork(config["network"]["width"])

    def graphs(self):
        inputs = {"frames": torch.zeros(1, 2, 3, 8, 8), "past": torch.ones(1, 2)}
        latest = torch.from_numpy(history_inputs(wavy_day().history(500))["latest"])
        return {
            "forecast": Graph(self.network, inputs, ("values",)),
            "expert": Graph(ToyExpert(), {"latest": latest}, ("quantiles",)),
        }

    def sampling(self):
        mixture = Mixture(histogram=(1,), prior_weights=(0, 0), sigmas=(0.05, 0.05))
        settings = DirectSettings(layout=LAYOUT, scale=SCALE, mixture=mixture, pictures="none")
        return Sampling(
            sampler="direct",
            inputs="frames",
            reach_min=15,
            batch=1,
            settings=settings.model_dump(mode="json"),
        )


@cache
def _examples(day):
    histories = [day.history(row) for row in day.cases()[::5]]
    return (
        np.array([frame_inputs(history, LAYOUT)["frames"] for history in histories]),
        np.array([power_inputs(history, LAYOUT, SCALE)["past"] for history in histories]),
        np.array([day.future_index(row)[[4, 14]] for row in day.cases()[::5]]),
    )


def _train(model, run):
    def batches(days):
        arrays = [np.concatenate(parts) for parts in zip(*map(_examples, days), strict=True)]

        def batch(rng):
            chosen = rng.integers(len(arrays[0]), size=16)
            return [array[chosen] for array in arrays]

        return batch if days else None

    def loss(batch):
        return (model.network(*batch[:2])[:, 0] - batch[2]).square().mean()

    common = {"validation": batches(run.validation), "learning_rate": model.config["learning_rate"]}
    run.fit("whole", model.network, loss, batches(run.training), run.share(0.75), **common)
    run.fit("head", model.network.head, loss, batches(run.training), run.share(0.25), **common)


TOY_CONFIG = {"steps": 120, "learning_rate": 0.01, "network": {"width": 32}}
TOY = Preset("toy", "For tests", ToyModel, dict.fromkeys(SIZES, TOY_CONFIG), _train)


def register_toy(monkeypatch):
    monkeypatch.setattr("sunahead_train.presets.registry.all_presets", lambda: {"toy": TOY})
