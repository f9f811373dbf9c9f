"""The autoencoder in whose latent space latent diffusion runs."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from sunahead_train.networks.blocks import ResidualBlock

KL_WEIGHT = 1e-5
STATISTICS_RATE = 0.05


class Vae(nn.Module):
    """`encode` and `decode` use latents of zero mean and unit spread, as diffusion expects."""

    def __init__(self, width: int, halvings: int, channels: int) -> None:
        super().__init__()
        widths = [width * 2**level for level in range(halvings)]
        self.encoder = nn.Sequential(
            *(nn.Conv2d(3, width, 4, 2, 1), nn.ReLU(), ResidualBlock(width, width)),
            *(ResidualBlock(fine, coarse, 2) for fine, coarse in pairwise(widths)),
            nn.Conv2d(widths[-1], 2 * channels, 1),
        )
        self.decoder = nn.Sequential(
            nn.Conv2d(channels, widths[-1], 3, padding=1), ResidualBlock(widths[-1], widths[-1])
        )
        for coarse, fine in pairwise(reversed(widths)):
            self.decoder.extend([nn.Upsample(scale_factor=2), ResidualBlock(coarse, fine)])
        self.decoder.append(nn.ConvTranspose2d(width, 3, 4, 2, 1))
        self.centre = nn.Buffer(torch.zeros(channels, 1, 1))
        self.spread = nn.Buffer(torch.ones(channels, 1, 1))

    def encode(self, frames: Tensor) -> Tensor:
        return (self.encoder(frames)[:, : len(self.centre)] - self.centre) / self.spread

    def decode(self, latents: Tensor) -> Tensor:
        return self.decoder(latents * self.spread + self.centre)

    def losses(self, frames: Tensor) -> dict[str, Tensor]:
        mean, log_variance = self.encoder(frames).float().chunk(2, 1)
        log_variance = (log_variance - 4).clamp(
            -20, 10
        )  # starts with little noise, so decoding is learnt first
        if self.training:
            spread, centre = torch.std_mean(mean.detach(), (0, 2, 3))
            self.centre.lerp_(centre[:, None, None], STATISTICS_RATE)
            self.spread.lerp_(spread[:, None, None] + 1e-3, STATISTICS_RATE)
        drawn = mean + torch.randn_like(mean) * (log_variance / 2).exp()
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).mean() / 2
        return {
            "reconstruction": functional.mse_loss(self.decoder(drawn), frames),
            "kl": KL_WEIGHT * divergence,
        }
