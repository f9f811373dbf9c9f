"""Future skies: their autoencoder, the flow that samples them, and the head that turns each into power."""

from math import prod

import torch
from torch import Tensor, nn

from sunahead.sampling.history import AHEAD_MIN
from sunahead.sampling.sun_views import INPUT_SHAPES, SKY_LEADS_MIN
from sunahead_train.default.blocks import KNOTS_MIN, ToMinutes, compress, expand, mlp, starting_small
from sunahead_train.default.context import LEAD, SUMMARY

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

    Each minute lies between a shaded and a sunny level, and the future says where.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.levels = starting_small(mlp(LEAD, width // 4, 6))
        self.condition = nn.Linear(SUMMARY + SKY, 64)
        self.layers = mlp(FUTURE + 64, width, 2 * AHEAD_MIN)
        self.to_minutes = ToMinutes()

    def prepare(self, summary: Tensor, states: Tensor, sky: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """Return what all futures share. The levels start from the quantiles `change` at 15 and 85 %."""
        low, high, low_scale, high_scale, bias, sharpness = self.levels(states).unbind(2)
        low, high = low + compress(change[:, :, 4]), high + compress(change[:, :, 18])
        spread = (high - low).abs() / 8 + 0.05
        levels = torch.stack(
            [low, high, spread * low_scale.exp(), spread * high_scale.exp(), bias, sharpness], 2
        )
        return self.condition(torch.cat([summary, sky], 1))[:, None], self.to_minutes(levels)[:, None]

    def forward(self, latent: Tensor, condition: Tensor, levels: Tensor) -> Tensor:
        """Return [batch, futures, AHEAD_MIN] changes from the latest index."""
        sun, depth = self.layers(torch.cat([latent, condition.expand(-1, latent.shape[1], -1)], 2)).chunk(
            2, 2
        )
        low, high, low_scale, high_scale, bias, sharpness = levels.unbind(3)
        shaded, sunny = expand(low + low_scale * depth), expand(high + high_scale * depth)
        return shaded + torch.sigmoid(3 * (bias + sun * sharpness.exp())) * (sunny - shaded)
