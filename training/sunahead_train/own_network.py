"""The contract for a network in another package. docs/researchers/own-network.md has an example.

Subclass one of the three classes and name it in a `sunahead.networks` entry point. Its constructor takes a
`Shape`, then any keyword arguments with JSON defaults, which `--set` can change. Pixels run from -0.5 to 0.5.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

__all__ = ["PowerForecaster", "PowerRegressor", "Shape", "SkyGenerator"]


@dataclass(frozen=True)
class Shape:
    size_px: int  # height and width of a frame
    width: float  # factor on the number of channels that --size asks for; 1 at paper size
    past_frames: int = 1
    leads: int = 1  # how many future minutes it answers for
    channels: int = 3  # of a frame; a regressor with `sun_mask` gets a fourth
    side_inputs: int = 0  # a regressor with `side_inputs` gets some


class PowerForecaster(nn.Module):
    """From past frames and power straight to future power."""

    def forward(self, frames: Tensor, ages: Tensor, past: Tensor, known: Tensor) -> Tensor:
        """Return [batch, leads], in the same quantity as `past`: by default the clear-sky index.

        `frames` is [batch, past_frames, 3, size_px, size_px], oldest first. The rest are [batch,
        past_frames]: each frame's age in units of 15 minutes, the power, and 1 where that is known, else 0.
        """
        raise NotImplementedError


class PowerRegressor(nn.Module):
    """From one frame, real or generated, to the power at that moment."""

    def forward(self, images: Tensor, side: Tensor | None) -> Tensor:
        """Turn [batch, channels, size_px, size_px], and [batch, side_inputs] if any, into [batch, 1]."""
        raise NotImplementedError


class SkyGenerator(nn.Module):
    """From past frames and noise to one possible future of the sky."""

    noise_size = 16

    def forward(self, frames: Tensor, ages: Tensor, noise: Tensor) -> Tensor:
        """Return [batch, leads, 3, size_px, size_px]. `noise` is standard normal, [batch, noise_size]."""
        raise NotImplementedError

    def loss(self, frames: Tensor, ages: Tensor, future: Tensor) -> Tensor | dict[str, Tensor]:
        """Return what training lowers, or named terms that add up to it. `future` holds the frames that came.

        This one is each pixel's fair CRPS of two draws (Ferro 2014, doi 10.1002/qj.2270). Unlike a squared
        error, it rewards futures that differ where the sky is uncertain.
        """
        noises = torch.randn(2, len(frames), self.noise_size, device=frames.device)
        one, other = (self(frames, ages, noise) for noise in noises)
        return ((one - future).abs() + (other - future).abs() - (one - other).abs()).mean() / 2
