"""Denoising one frame at a time, each conditioned on the frames before it, real or generated.

`context` encodes the past frames into a sliding window. For each lead, `condition` runs once, `denoise`
runs the whole U-Net, `refine` runs only its outer level on the deep features that `denoise` last gave,
and `append` moves the window on. `decode` makes pictures.
"""

import numpy as np

from sunahead.backends.interface import Tensor
from sunahead.sampling.frames.inputs import TIME_SCALE_MIN
from sunahead.sampling.frames.sampler import FrameSampler, carried
from sunahead.sampling.frames.settings import NOISE_LEVELS, DiffusionSettings

# The share of a noisy sample's variance that is signal: the linear schedule of Ho et al., arXiv 2006.11239.
SIGNAL = np.cumprod(1 - np.linspace(1e-4, 0.02, NOISE_LEVELS))


def schedule(steps: int, prediction: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each strided step's noise level [1] and its weights [5]: equation 7 of Ho et al.

    clean = w0 sample + w1 prediction, and next sample = w2 clean + w3 sample + w4 noise.
    """
    levels = np.linspace(NOISE_LEVELS, 0, steps, endpoint=False).round().astype(np.int32) - 1
    now = SIGNAL[levels]
    then = np.append(now[1:], 1)
    lost = 1 - now / then
    to_clean = np.array([np.sqrt(now), -np.sqrt(1 - now)])
    if prediction == "noise":
        to_clean = np.array([1 / np.sqrt(now), -np.sqrt(1 / now - 1)])
    to_next = np.array([np.sqrt(then) * lost, np.sqrt(1 - lost) * (1 - then)]) / (1 - now)
    weights = np.vstack([to_clean, to_next, np.sqrt(lost * (1 - then) / (1 - now))])
    return list(zip(levels[:, None], weights.T.astype(np.float32, order="C"), strict=True))


class DiffusionSampler(FrameSampler[DiffusionSettings]):
    settings_type = DiffusionSettings

    def draw(self, context: dict[str, Tensor], rng: np.random.Generator) -> Tensor:
        settings, window, times = self.settings, context["window"], -context["ages"]
        steps = schedule(settings.denoising_steps, settings.prediction)
        shape = (self.batch, *settings.sample_shape)
        for lead in (self.leads_min / TIME_SCALE_MIN).astype(np.float32):
            state = self.backend.run("condition", {"window": window, "ages": lead - times})
            state["sample"] = rng.standard_normal(shape, np.float32)
            for number, (level, weights) in enumerate(steps):
                state |= {"level": level, "weights": weights, "noise": rng.standard_normal(shape, np.float32)}
                state |= carried(
                    self.backend.run("refine" if number % settings.deep_every else "denoise", state)
                )
            window = self.backend.run("append", {"window": window, "sample": state["sample"]})["next_window"]
            times = np.append(times[:, 1:], [[lead]], axis=1)
        return self.backend.run("decode", {"window": window})["pictures"]
