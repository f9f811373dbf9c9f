"""The 3-D VQ-VAE of I-GPT, SkyGPT and VideoGPT: a clip of frames to a grid of tokens, and back."""

import torch
from torch import Tensor, distributed, nn
from torch.nn import functional

from sunahead_train.networks.attention import Attention
from sunahead_train.networks.blocks import PositionEmbedding

SPACE_FACTOR = 4
COMMITMENT_WEIGHT = 0.25
PIXEL_VARIANCE = 0.06  # puts the reconstruction loss on the scale of the other two
USAGE_RATE = 0.1
DEAD_BELOW = 0.03  # of an even share: a code that nothing picks gets there in 33 steps


class Codebook(nn.Module):
    def __init__(self, codes: int, width: int) -> None:
        super().__init__()
        self.vectors = nn.Parameter(torch.randn(codes, width))
        # 1 is an even share. All start dead, so the first batch fills the book.
        self.usage = nn.Buffer(torch.zeros(codes))

    def nearest(self, latents: Tensor) -> Tensor:
        """Return the token of each of [..., width]."""
        return (latents @ self.vectors.T - self.vectors.square().sum(1) / 2).argmax(-1)

    def embed(self, tokens: Tensor) -> Tensor:
        return functional.embedding(tokens, self.vectors)

    def forward(self, latents: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Quantize, with a gradient that passes straight through, and return the two latent losses."""
        with torch.no_grad(), torch.autocast(latents.device.type, enabled=False):
            if self.training:
                self._restart_dead(latents.flatten(0, -2).float())
            tokens = self.nearest(latents.float())
            if self.training:
                counts = torch.bincount(tokens.flatten(), minlength=len(self.usage))
                self.usage.lerp_(counts * (len(self.usage) / tokens.numel()), USAGE_RATE)
        chosen = self.embed(tokens)
        losses = {
            "codebook": functional.mse_loss(chosen, latents.detach()),
            "commitment": COMMITMENT_WEIGHT * functional.mse_loss(latents, chosen.detach()),
        }
        return latents + (chosen - latents).detach(), losses

    def _restart_dead(self, latents: Tensor) -> None:
        """Move unused codes onto encoder outputs picked at random."""
        fresh = latents[torch.randint(len(latents), (len(self.usage),), device=latents.device)]
        fresh += 0.01 * torch.randn_like(fresh)  # keeps two copies of one output apart
        dead = self.usage < DEAD_BELOW
        if distributed.is_available() and distributed.is_initialized():
            # Only gradients are shared, so each process would otherwise keep a book of its own.
            distributed.broadcast(fresh, 0)
        self.vectors.copy_(torch.where(dead[:, None], fresh, self.vectors))
        self.usage.masked_fill_(dead, 1)


class _ChannelNorm(nn.LayerNorm):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.permute(0, 2, 3, 4, 1)).permute(0, 4, 1, 2, 3)


class AxialBlock(nn.Module):
    """A residual block of two convolutions, then attention along time, rows and columns."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.convolve = nn.Sequential(
            *(_ChannelNorm(width), nn.ReLU(), nn.Conv3d(width, width // 2, 3, padding=1)),
            *(_ChannelNorm(width // 2), nn.ReLU(), nn.Conv3d(width // 2, width, 1)),
            *(_ChannelNorm(width), nn.ReLU()),
        )
        self.along = nn.ModuleList(Attention(width, heads) for _ in range(3))

    def forward(self, x: Tensor, positions: Tensor) -> Tensor:
        grid = self.convolve(x).permute(0, 2, 3, 4, 1) + positions
        for axis, attention in enumerate(self.along, 1):
            lines = grid.transpose(axis, 3)
            attended = attention(lines.flatten(0, 2)).reshape(lines.shape).transpose(axis, 3)
            x = x + attended.permute(0, 4, 1, 2, 3)
        return x


class VqVae(nn.Module):
    """`shape` is the token grid: latent frames, rows, columns. `time_factor` is 1, 2 or 4."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        time_factor: int,
        width: int,
        blocks: int,
        codes: int,
        code_width: int,
    ) -> None:
        super().__init__()
        # Each is a kernel, a stride and a padding.
        outer, inner = (((s + 2, 4, 4), (s, 2, 2), 1) for s in (1 + (time_factor > 1), 1 + (time_factor > 2)))
        self.down = nn.Sequential(
            *(nn.Conv3d(3, width, *outer), nn.ReLU(), nn.Conv3d(width, width, *inner), nn.ReLU()),
            nn.Conv3d(width, width, 3, padding=1),
        )
        self.positions = PositionEmbedding(shape, width)
        self.encoder = nn.ModuleList(AxialBlock(width, heads=2) for _ in range(blocks))
        self.to_latents = nn.Sequential(_ChannelNorm(width), nn.ReLU(), nn.Conv3d(width, code_width, 1))
        self.codebook = Codebook(codes, code_width)
        self.from_latents = nn.Conv3d(code_width, width, 1)
        self.decoder = nn.ModuleList(AxialBlock(width, heads=2) for _ in range(blocks))
        self.up = nn.Sequential(
            *(_ChannelNorm(width), nn.ReLU(), nn.ConvTranspose3d(width, width, *inner)),
            *(nn.ReLU(), nn.ConvTranspose3d(width, 3, *outer)),
        )

    def encode(self, clips: Tensor) -> Tensor:
        """Turn [batch, frames, 3, height, width] into latents [batch, *shape, code width]."""
        x = self.down(clips.transpose(1, 2))
        for block in self.encoder:
            x = block(x, self.positions())
        return self.to_latents(x).permute(0, 2, 3, 4, 1)

    def tokenize(self, clips: Tensor) -> Tensor:
        """Always in float32: half precision would teach the prior other tokens than a device computes."""
        with torch.autocast(clips.device.type, enabled=False):
            return self.codebook.nearest(self.encode(clips.float()))

    def decode(self, latents: Tensor) -> Tensor:
        x = self.from_latents(latents.permute(0, 4, 1, 2, 3))
        for block in self.decoder:
            x = block(x, self.positions())
        return self.up(x).transpose(1, 2)

    def losses(self, clips: Tensor) -> dict[str, Tensor]:
        latents, losses = self.codebook(self.encode(clips))
        return losses | {"reconstruction": functional.mse_loss(self.decode(latents), clips) / PIXEL_VARIANCE}
