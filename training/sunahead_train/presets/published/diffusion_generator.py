"""Pixel and latent diffusion of the next frame, rolled out by feeding each result back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sunahead.sampling.frames.diffusion import SIGNAL
from sunahead.sampling.frames.inputs import TIME_SCALE_MIN, Arrays
from sunahead.sampling.frames.settings import NOISE_LEVELS
from sunahead_train.loop.run import Run
from sunahead_train.networks.blocks import per_frame, slide
from sunahead_train.networks.denoiser import Denoiser
from sunahead_train.networks.vae import Vae
from sunahead_train.presets.base import Graph
from sunahead_train.presets.published.cases import Case
from sunahead_train.presets.published.frame_model import method_graph, past_frames
from sunahead_train.presets.published.generator import Generator
from sunahead_train.presets.published.options import DiffusionOptions

LATENT_CHANNELS = 4
LATENT_LIMIT = 6.0  # standard deviations
VAE_SHARE = 0.3


class DiffusionGenerator(Generator):
    """The methods from `context` to `decode` are the graphs of the device's diffusion sampler."""

    sampler = "diffusion"
    stochastic = True

    def __init__(self, options: DiffusionOptions) -> None:
        super().__init__(options)
        self.options, side = options, options.size_px // 2**options.vae_halvings
        self.vae = (
            Vae(options.vae_width, options.vae_halvings, LATENT_CHANNELS) if options.vae_halvings else None
        )
        self.shape = (LATENT_CHANNELS if self.vae else 3, side, side)
        self.denoiser = Denoiser(
            self.shape[0], options.past_frames, options.widths, options.blocks, options.attending
        )
        self.signal = nn.Buffer(torch.tensor(SIGNAL, dtype=torch.float32), persistent=False)
        # Long enough for what the next frame is conditioned on, and in the end for every lead.
        self.window_length = max(options.past_frames, len(options.leads_min), 2)

    @property
    def taught_leads_min(self) -> tuple[int, ...]:
        return (self.layout.step_min,)

    def example(self, case: Case, rng: np.random.Generator) -> Arrays:
        day, arrays = case.day, super().example(case, rng)
        ahead_s = day.frame_times_s[self.future_frames(day, case.number)] - day.times_s[case.number]
        return arrays | {"ages": arrays["ages"] + ahead_s / 60 / TIME_SCALE_MIN}  # as seen from the target

    def fit(self, run: Run, steps: int, size: int) -> None:
        if vae := self.vae:
            vae_steps = round(steps * VAE_SHARE)
            self.fit_stage(run, "vae", vae, lambda batch: vae.losses(batch["future"][:, 0]), vae_steps, size)
            steps -= vae_steps
        self.fit_stage(run, "denoiser", self.denoiser, self.loss, steps, size, average_decay=0.999)

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        with torch.no_grad():
            clip = self._encode(torch.cat([batch["frames"], batch["future"]], 1)).float()
        clean, noise = clip[:, -1], torch.randn_like(clip[:, -1])
        level = torch.randint(NOISE_LEVELS, (len(clean),), device=clean.device)
        signal = self.signal[level, None, None, None]
        kept, added = signal.sqrt(), (1 - signal).sqrt()
        conditioning = self.denoiser.condition(clip[:, :-1], batch["ages"])
        prediction, _ = self.denoiser(kept * clean + added * noise, conditioning, level)
        wanted = noise if self.options.prediction == "noise" else kept * noise - added * clean
        return functional.mse_loss(prediction, wanted)

    def _encode(self, frames: Tensor) -> Tensor:
        return per_frame(self.vae.encode, frames) if self.vae else 2 * frames

    def context(self, frames: Tensor, *, futures: int) -> Tensor:
        past = self._encode(frames)
        spare = [past[:, :1]] * (self.window_length - self.layout.past_frames)
        return torch.cat([*spare, past], 1).expand(futures, -1, -1, -1, -1)

    def condition(self, window: Tensor, ages: Tensor) -> Tensor:
        return self.denoiser.condition(
            window[:, -self.layout.past_frames :], ages.expand(window.shape[0], -1)
        )

    def denoise(
        self,
        sample: Tensor,
        conditioning: Tensor,
        level: Tensor,
        weights: Tensor,
        noise: Tensor,
        deep: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        prediction, deep = self.denoiser(sample, conditioning, level, deep)
        w0, w1, w2, w3, w4 = weights.split(1)
        limit = LATENT_LIMIT if self.vae else 1.0
        clean = (w0 * sample + w1 * prediction).clamp(-limit, limit)
        return w2 * clean + w3 * sample + w4 * noise, deep

    def refine(self, *inputs: Tensor) -> Tensor:
        return self.denoise(*inputs)[0]

    def append(self, window: Tensor, sample: Tensor) -> Tensor:
        return slide(window, sample[:, None], 1)

    def decode(self, window: Tensor) -> Tensor:
        future = window[:, -len(self.layout.leads_min) :]
        return per_frame(self.vae.decode, future) if self.vae else future / 2

    def graphs(self, futures: int) -> dict[str, Graph]:
        options, inputs = self.options, past_frames(self.layout)
        window = {"window": torch.zeros(futures, self.window_length, *self.shape)}
        sample = {"sample": torch.zeros(futures, *self.shape)}
        step = sample | {
            "conditioning": torch.zeros(futures, options.widths[0], *self.shape[1:]),
            "level": torch.zeros(1, dtype=torch.int32),
            "weights": torch.zeros(5),
            "noise": torch.zeros(futures, *self.shape),
        }
        graphs = {
            "context": method_graph(self, "context", {"frames": inputs["frames"]}, "window", futures=futures),
            "condition": method_graph(self, "condition", window | {"ages": inputs["ages"]}, "conditioning"),
            "denoise": method_graph(self, "denoise", step, "next_sample", "deep"),
            "append": method_graph(self, "append", window | sample, "next_window"),
            "decode": method_graph(self, "decode", window, "pictures"),
        }
        if min(options.deep_every, options.denoising_steps) > 1:
            deep = {"deep": torch.zeros(futures, options.widths[1], *self.shape[1:])}
            graphs["refine"] = method_graph(self, "refine", step | deep, "next_sample")
        return graphs

    def settings(self) -> dict[str, Any]:
        own = self.options.model_dump(include={"prediction", "denoising_steps", "deep_every"})
        return own | {"sample_shape": list(self.shape)}
