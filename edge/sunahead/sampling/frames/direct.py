"""Models without a sampling loop: one graph from history to power, or one to frames and a regressor."""

import cv2
import numpy as np

from sunahead.backends.interface import Tensor
from sunahead.sampling.frames.inputs import (
    TIME_SCALE_MIN,
    Arrays,
    frame_inputs,
    power_inputs,
    to_frames,
    to_rgb,
)
from sunahead.sampling.frames.sampler import FrameSampler, Members, as_batch
from sunahead.sampling.frames.settings import DirectSettings
from sunahead.sampling.history import History


class DirectSampler(FrameSampler[DirectSettings]):
    settings_type = DirectSettings

    @property
    def stochastic(self) -> bool:
        return self.settings.noise_size is not None

    @property
    def has_regressor(self) -> bool:
        return self.settings.pictures != "none"

    def context(self, inputs: Arrays) -> dict[str, Tensor]:
        return inputs

    def draw(self, context: dict[str, Tensor], rng: np.random.Generator) -> Tensor:
        if self.settings.noise_size:
            context = context | {
                "noise": rng.standard_normal((self.batch, self.settings.noise_size), np.float32)
            }
        if self.settings.pictures == "network":
            return self.backend.run("predict", context)["pictures"]
        if self.settings.pictures == "optical-flow":
            return advect(context["frames"][0], context["ages"][0] * TIME_SCALE_MIN, self.leads_min)[None]
        return np.repeat(context["frames"][:, -1:], len(self.leads_min), axis=1)

    def members(self, history: History, futures: int, rng: np.random.Generator) -> Members:
        if self.has_regressor:
            return super().members(history, futures, rng)
        layout = self.settings.layout
        inputs = frame_inputs(history, layout) | power_inputs(history, layout, self.settings.scale)
        return Members(self.backend.fetch(self.backend.run("forecast", as_batch(inputs))["values"]))


def advect(frames: np.ndarray, ages_min: np.ndarray, leads_min: np.ndarray) -> np.ndarray:
    """Carry the latest frame to each lead along Farnebäck's flow from the last different one."""
    older = np.flatnonzero(ages_min > ages_min[-1])
    if not older.size:
        return np.repeat(frames[-1:], len(leads_min), axis=0)
    before, latest = to_rgb(frames[[older[-1], -1]])
    size_px = len(latest)
    greys = [cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY) for rgb in (latest, before)]
    flow: np.ndarray = np.zeros((size_px, size_px, 2), np.float32)
    # From the latest frame backwards, so that each pixel knows where its cloud comes from.
    flow = cv2.calcOpticalFlowFarneback(greys[0], greys[1], flow, 0.5, 3, max(size_px // 8, 7), 3, 5, 1.1, 0)
    upwind_per_min = flow / (ages_min[older[-1]] - ages_min[-1])
    pixels = np.stack(np.meshgrid(np.arange(size_px), np.arange(size_px)), -1)
    sources = ((pixels + upwind_per_min * (lead + ages_min[-1])).astype(np.float32) for lead in leads_min)
    moved = (cv2.remap(latest, at, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE) for at in sources)
    return to_frames(moved, size_px)
