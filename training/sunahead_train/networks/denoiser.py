"""The U-Net of a diffusion model, split so that its conditioning and its deep features can be reused."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sunahead.sampling.frames.settings import NOISE_LEVELS
from sunahead_train.networks.attention import Attention
from sunahead_train.networks.blocks import group_norm, with_ages

WAVES = 16


class _Block(nn.Module):
    """A residual block that is told the noise level, with optional self-attention."""

    def __init__(self, inputs: int, outputs: int, level_width: int, attend: bool) -> None:
        super().__init__()
        self.first = nn.Sequential(group_norm(inputs), nn.SiLU(), nn.Conv2d(inputs, outputs, 3, padding=1))
        self.level = nn.Linear(level_width, outputs)
        self.second = nn.Sequential(group_norm(outputs), nn.SiLU(), nn.Conv2d(outputs, outputs, 3, padding=1))
        self.skip = nn.Conv2d(inputs, outputs, 1) if inputs != outputs else nn.Identity()
        self.attention = nn.Sequential(nn.LayerNorm(outputs), Attention(outputs, 4)) if attend else None

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        x = self.skip(x) + self.second(self.first(x) + self.level(level)[:, :, None, None])
        if self.attention:
            x = x + self.attention(x.flatten(2).transpose(1, 2)).transpose(1, 2).reshape(x.shape)
        return x


class _Resolution(nn.Module):
    """The contracting and expanding blocks at one resolution, around all the coarser ones."""

    def __init__(
        self, inputs: int, widths: Sequence[int], blocks: int, level_width: int, attending: int
    ) -> None:
        super().__init__()
        width, attend = widths[0], len(widths) <= attending
        skips = [inputs, *[width] * blocks]
        self.down = nn.ModuleList(_Block(skip, width, level_width, attend) for skip in skips[:-1])
        self.inner = _Resolution(width, widths[1:], blocks, level_width, attending) if widths[1:] else None
        deep = widths[1] if self.inner else width
        if self.inner:
            self.shrink = nn.Conv2d(width, width, 3, 2, 1)
            self.grow = nn.Sequential(nn.Upsample(scale_factor=2), nn.Conv2d(deep, deep, 3, padding=1))
        else:
            self.middle = nn.ModuleList(_Block(width, width, level_width, first) for first in (True, False))
        pairs = zip([deep, *[width] * blocks], reversed(skips), strict=True)
        self.up = nn.ModuleList(_Block(below + skip, width, level_width, attend) for below, skip in pairs)

    def forward(self, x: Tensor, level: Tensor, deep: Tensor | None = None) -> tuple[Tensor, Tensor]:
        skips = [x]
        for block in self.down:
            skips.append(block(skips[-1], level))
        x = deep = self._deep(skips[-1], level) if deep is None else deep
        for block in self.up:
            x = block(torch.cat([x, skips.pop()], 1), level)
        return x, deep

    def _deep(self, x: Tensor, level: Tensor) -> Tensor:
        if self.inner:
            return self.grow(self.inner(self.shrink(x), level)[0])
        return self.middle[1](self.middle[0](x, level), level)


class Denoiser(nn.Module):
    """`attending` counts the coarsest resolutions whose blocks have attention. The middle always has."""

    def __init__(
        self, channels: int, frames: int, widths: Sequence[int], blocks: int, attending: int
    ) -> None:
        super().__init__()
        width, level_width = widths[0], 4 * widths[0]
        # A table, because FP16 is too coarse for the sine of a large angle.
        angles = torch.arange(NOISE_LEVELS)[:, None] * 10000 ** -(torch.arange(WAVES) / WAVES)
        self.waves = nn.Buffer(torch.cat([angles.sin(), angles.cos()], 1), persistent=False)
        self.level = nn.Sequential(
            nn.Linear(2 * WAVES, level_width), nn.SiLU(), nn.Linear(level_width, level_width), nn.SiLU()
        )
        # One convolution over the sample and the past frames side by side, as a sum of two.
        self.from_sample = nn.Conv2d(channels, width, 3, padding=1)
        self.from_past = nn.Conv2d(frames * (channels + 1), width, 3, padding=1, bias=False)
        self.body = _Resolution(width, widths, blocks, level_width, attending)
        self.out = nn.Sequential(group_norm(width), nn.SiLU(), nn.Conv2d(width, channels, 3, padding=1))

    def condition(self, past: Tensor, ages: Tensor) -> Tensor:
        return self.from_past(with_ages(past, ages).flatten(1, 2))

    def forward(
        self, sample: Tensor, conditioning: Tensor, level: Tensor, deep: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the prediction and the deep features. Given those, only the finest resolution runs."""
        embedded = self.level(self.waves.index_select(0, level))
        x, features = self.body(self.from_sample(sample) + conditioning, embedded, deep)
        return self.out(x), features
