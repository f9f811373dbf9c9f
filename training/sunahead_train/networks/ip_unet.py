"""IP-U-Net: a U-Net whose output map sums to the power (doi 10.32604/cmes.2025.073389, section 4.2)."""

import torch
from torch import Tensor, nn

from sunahead_train.networks.blocks import ResidualBlock, conv_norm_relu, near_typical, scaled


class AttentionGate(nn.Module):
    """Lets through the parts of a skip connection that the decoder asks for (arXiv 1804.03999)."""

    def __init__(self, skip: int, request: int) -> None:
        super().__init__()
        self.weight = nn.Sequential(
            nn.Conv2d(skip + request, skip // 2, 1), nn.ReLU(), nn.Conv2d(skip // 2, 1, 1), nn.Sigmoid()
        )

    def forward(self, skip: Tensor, request: Tensor) -> Tensor:
        return skip * self.weight(torch.cat([skip, request], 1))


class IpUnet(nn.Module):
    def __init__(
        self, channels: int, size_px: int, side_inputs: int, width: float, gated: bool = True
    ) -> None:
        super().__init__()
        fine, middle, coarse = (scaled(count, width) for count in (32, 64, 128))
        self.encoder = nn.ModuleList(
            nn.Sequential(*conv_norm_relu(*layer))
            for layer in ((channels + side_inputs, fine, 1), (fine, middle, 2), (middle, coarse, 2))
        )
        self.bridge = nn.Sequential(ResidualBlock(coarse, coarse), ResidualBlock(coarse, coarse))
        self.grow = nn.Upsample(scale_factor=2)
        levels = ((middle, coarse), (fine, middle))
        self.gates = nn.ModuleList(AttentionGate(skip, below) for skip, below in levels) if gated else None
        self.decoder = nn.ModuleList(
            nn.Sequential(*conv_norm_relu(skip + below, skip)) for skip, below in levels
        )
        self.to_map = nn.Conv2d(fine, 1, 1)
        near_typical(self.to_map)
        self.pixel_weights = nn.Parameter(torch.ones(size_px, size_px))
        self.pixel_share = size_px**-2

    def contribution(self, images: Tensor, side: Tensor | None) -> Tensor:
        """Return each pixel's part of the value, [batch, height, width]."""
        x, skips = images, []
        if side is not None:
            x = torch.cat([x, side[:, :, None, None].expand(-1, -1, *x.shape[2:])], 1)
        for layer in self.encoder:
            x = layer(x)
            skips.append(x)
        x = self.bridge(skips.pop())
        for level, layer in enumerate(self.decoder):
            x, skip = self.grow(x), skips.pop()
            x = layer(torch.cat([self.gates[level](skip, x) if self.gates else skip, x], 1))
        return self.to_map(x)[:, 0] * self.pixel_weights * self.pixel_share

    def forward(self, images: Tensor, side: Tensor | None) -> Tensor:
        return self.contribution(images, side).sum((1, 2))[:, None]
