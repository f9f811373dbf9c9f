"""Future skies: their autoencoder, the flow that samples them, and the head that turns each into power."""

from math import prod

import torch
from torch import Tensor, nn

from sunahead.sampling.first_release.sun_views import INPUT_SHAPES, SKY_LEADS_MIN
from sunahead.sampling.history import AHEAD_MIN, LEVELS
from sunahead_train.default.blocks import KNOTS_MIN, ToMinutes, mlp
from sunahead_train.first_release.context import LEAD, SUMMARY

SKY = 12  # numbers in the latent of one sky
FUTURE = SKY * len(SKY_LEADS_MIN)
PICTURE = INPUT_SHAPES["picture"]
# A future is the change from the present latent; this brings a typical one to the size of the noise.
CHANGE_SCALE = 0.6


class Autoencoder(nn.Module):
    """A sky's latent decodes to its picture and to the clear-sky index under it."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.encoder = mlp(prod(PICTURE), width // 2, width // 2, SKY)
        self.decoder = mlp(SKY, width // 2, width // 2, prod(PICTURE))
        self.index = mlp(SKY, 32, 1)

    def encode(self, pictures: Tensor) -> Tensor:
        return self.encoder(4 * (pictures.flatten(-3) - 0.6))

    def decode(self, latents: Tensor) -> Tensor:
        return (0.6 + self.decoder(latents) / 4).unflatten(-1, PICTURE)


class Flow(nn.Module):
    """Carries noise to a future along a straight path: flow matching (Lipman et al. 2023)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.condition = mlp(SUMMARY + SKY + len(SKY_LEADS_MIN) * LEAD, width, width)
        self.entry = nn.Linear(FUTURE + 2, width)
        self.layers = nn.Sequential(nn.SiLU(), *mlp(width, width, 2 * FUTURE))
        self.sky_knots = [KNOTS_MIN.tolist().index(minutes) for minutes in SKY_LEADS_MIN]

    def prepare(self, summary: Tensor, states: Tensor, sky: Tensor) -> Tensor:
        """Return all that the history contributes, the same for every step and future: [batch, 1, width]."""
        return self.condition(torch.cat([summary, sky, states[:, self.sky_knots].flatten(1)], 1))[:, None]

    def forward(self, latent: Tensor, time: Tensor, condition: Tensor) -> Tensor:
        """Return the velocity of `latent` [batch, futures, FUTURE] at `time`, 0 for noise and 1 for a sky."""
        clock = torch.cat([2 * time - 1, torch.sin(torch.pi * time)], 2).expand(*latent.shape[:2], 2)
        shift, gain = self.layers(self.entry(torch.cat([latent, clock], 2)) + condition).chunk(2, 2)
        return shift + gain * latent


class PowerHead(nn.Module):
    """Maps a future to a path. It draws no noise of its own: all spread comes from the sampled skies.

    A future says how sunny each minute is, as a standard score. What index that means depends on today's
    clouds, and comes from a curve that the generator's encoder predicts for each minute.
    """

    starts: Tensor
    widths: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.condition = nn.Linear(SUMMARY + SKY, 64)
        self.layers = mlp(FUTURE + 64, width, AHEAD_MIN)
        self.to_minutes = ToMinutes()
        scores = torch.special.ndtri(torch.tensor(LEVELS)).float()
        self.register_buffer("starts", scores[:-1], persistent=False)
        self.register_buffer("widths", scores.diff(), persistent=False)

    def prepare(self, summary: Tensor, sky: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """Return what all futures share: the condition, and the curves [batch, 1, AHEAD_MIN, LEVELS]."""
        return self.condition(torch.cat([summary, sky], 1))[:, None], self.to_minutes(change)[:, None]

    def sunniness(self, latent: Tensor, condition: Tensor) -> Tensor:
        return 3 * self.layers(torch.cat([latent, condition.expand(-1, latent.shape[1], -1)], 2))

    def along(self, sunniness: Tensor, curves: Tensor) -> Tensor:
        """Return [batch, futures, AHEAD_MIN] changes from the latest index."""
        climbed = ((sunniness[..., None] - self.starts) / self.widths).clamp(0, 1)
        return curves[..., 0] + (climbed * (curves[..., 1:] - curves[..., :-1])).sum(3)

    def score_of(self, change: Tensor, curves: Tensor) -> Tensor:
        """Undo `along`."""
        curves = curves.sort(3).values
        climbed = ((change[..., None] - curves[..., :-1]) / (curves.diff(dim=3) + 1e-5)).clamp(0, 1)
        return self.starts[0] + (climbed * self.widths).sum(3)

    def forward(self, latent: Tensor, condition: Tensor, curves: Tensor) -> Tensor:
        return self.along(self.sunniness(latent, condition), curves)
