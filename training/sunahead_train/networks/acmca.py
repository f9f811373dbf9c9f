"""ACMCA, auto and cross modal correlation attention, which the I-GPT paper names but does not describe."""

import torch
from torch import Tensor, nn

from sunahead_train.networks.attention import Attention
from sunahead_train.networks.backbones import ConvPool
from sunahead_train.networks.blocks import dense, near_typical, per_frame, scaled, with_ages

HEADS, LAYERS = 4, 2


class _Correlation(nn.Module):
    """One modality attends to itself over time, and then to the other."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.auto = nn.Sequential(nn.LayerNorm(width), Attention(width, HEADS))
        self.own_norm, self.other_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.cross = Attention(width, HEADS)
        self.feed = nn.Sequential(nn.LayerNorm(width), *dense([width, 2 * width, width]))

    def forward(self, own: Tensor, other: Tensor) -> Tensor:
        own = own + self.auto(own)
        own = own + self.cross(self.own_norm(own), self.cross.keys_values(self.other_norm(other)))
        return own + self.feed(own)


class Acmca(nn.Module):
    def __init__(self, frames: int, size_px: int, outputs: int, width: float) -> None:
        super().__init__()
        channels, spatial = scaled(128, width), ConvPool(4, size_px, ([16], [32], [64], [64]), width)
        self.from_frame = nn.Sequential(spatial, nn.Linear(spatial.features, channels))
        self.from_reading = nn.Linear(2, channels)
        self.positions = nn.Parameter(0.1 * torch.randn(frames, channels))
        self.sky = nn.ModuleList(_Correlation(channels) for _ in range(LAYERS))
        self.power = nn.ModuleList(_Correlation(channels) for _ in range(LAYERS))
        self.head = dense([2 * channels, channels, outputs])
        near_typical(self.head[-1])

    def forward(self, frames: Tensor, ages: Tensor, past: Tensor, known: Tensor) -> Tensor:
        sky = per_frame(self.from_frame, with_ages(frames, ages)) + self.positions
        power = self.from_reading(torch.stack([past, known], -1)) + self.positions
        for sky_layer, power_layer in zip(self.sky, self.power, strict=True):
            sky, power = sky_layer(sky, power), power_layer(power, sky)
        return self.head(torch.cat([sky[:, -1], power[:, -1]], 1))
