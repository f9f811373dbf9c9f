"""The transformer prior over a future clip's tokens: VideoGPT, with a PhyCell SkyGPT, with fusion I-GPT."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from sunahead_train.networks.attention import Attention, KeysValues
from sunahead_train.networks.blocks import PositionEmbedding, ResidualBlock, with_ages
from sunahead_train.networks.phycell import PhyCell, PhyScale

HIDDEN = -1e4  # far enough below any score, and finite in FP16


class HistoryResNet(nn.Module):
    """Summarises the past frames as tokens for the transformer to attend to."""

    def __init__(self, frames: int, size_px: int, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            *(nn.Conv3d(4, width // 4, 3, (1, 2, 2), 1, bias=False), nn.BatchNorm3d(width // 4), nn.ReLU()),
            ResidualBlock(width // 4, width // 2, 2, dimensions=3),
            ResidualBlock(width // 2, width, 2, dimensions=3),
        )
        shape = (math.ceil(frames / 4), size_px // 8, size_px // 8)
        self.positions, self.tokens, self.width = PositionEmbedding(shape, width), math.prod(shape), width

    def forward(self, frames: Tensor, ages: Tensor) -> Tensor:
        features = self.layers(with_ages(frames, ages).transpose(1, 2))
        return (features.permute(0, 2, 3, 4, 1) + self.positions()).flatten(1, 3)


class DynamicWeightFusion(nn.Module):
    """I-GPT's equations 1 to 3. Its convolutions are 1 x 1 x 1, since a wider one would see later tokens."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.cues, self.gate = nn.Linear(2 * width, 2 * width), nn.Linear(2 * width, 2 * width)
        self.merge = nn.Linear(2 * width, width)

    def forward(self, appearance: Tensor, physics: Tensor) -> Tensor:
        both = torch.cat([appearance, physics], -1)
        weights = functional.gelu(self.cues(both), approximate="tanh") + self.gate(both).sigmoid()
        return appearance + physics + self.merge(weights * both)


class DecoderLayer(nn.Module):
    def __init__(self, width: int, heads: int, history_width: int, dropout: float) -> None:
        super().__init__()
        self.own_norm, self.own = nn.LayerNorm(width), Attention(width, heads)
        self.cross_norm, self.cross = nn.LayerNorm(width), Attention(width, heads, history_width)
        self.feed = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )
        self.dropout = nn.Dropout(dropout)

    def forward(self, x: Tensor, history: KeysValues) -> Tensor:
        return self._finish(x + self.dropout(self.own(self.own_norm(x), causal=True)), history)

    def step(
        self, x: Tensor, history: KeysValues, done: KeysValues, row: KeysValues, bias: Tensor
    ) -> tuple[Tensor, KeysValues]:
        attended, row = self.own.step(self.own_norm(x), done, row, bias)
        # The futures share one history, so they query it as if they were the tokens of one sequence.
        return self._finish((x + attended).transpose(0, 1), history).transpose(0, 1), row

    def _finish(self, x: Tensor, history: KeysValues) -> Tensor:
        x = x + self.dropout(self.cross(self.cross_norm(x), history))
        return x + self.dropout(self.feed(x))


class Prior(nn.Module):
    """Tokens enter as their codebook vectors, in raster order of `shape`: latent frames, rows, columns."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        codes: int,
        code_width: int,
        history: HistoryResNet,
        *,
        width: int,
        layers: int,
        heads: int,
        dropout: float,
        physics_scales: Sequence[PhyScale],
        dynamic_fusion: bool,
    ) -> None:
        super().__init__()
        self.shape, self.per_frame = shape, shape[1] * shape[2]
        self.history = history
        self.embed, self.positions = nn.Linear(code_width, width), PositionEmbedding(shape, width)
        self.layers: Any = nn.ModuleList(
            DecoderLayer(width, heads, history.width, dropout) for _ in range(layers)
        )
        self.norm, self.to_logits = nn.LayerNorm(width), nn.Linear(width, codes)
        self.phycell = PhyCell(code_width, physics_scales) if physics_scales else None
        if self.phycell:
            self.from_physics = nn.Sequential(nn.Linear(code_width, width), nn.LayerNorm(width))
        self.fusion = DynamicWeightFusion(width) if self.phycell and dynamic_fusion else None
        length = shape[0] * self.per_frame
        self.cells = nn.Buffer(torch.arange(length) % self.per_frame, persistent=False)
        self.cache_bias = nn.Buffer(_unfilled(length, shape[2]) * HIDDEN, persistent=False)

    def summarise(self, frames: Tensor, ages: Tensor) -> list[KeysValues]:
        """Return each layer's cross-attention keys and values."""
        summary = self.history(frames, ages)
        return [layer.cross.keys_values(summary) for layer in self.layers]

    def advance(self, latents: Tensor, physics: Tensor | None = None) -> Tensor:
        """Return the PhyCell's state [batch, code width, rows, columns] for the frame after `latents`."""
        assert self.phycell
        for frame in latents.reshape(latents.shape[0], -1, *self.shape[1:], latents.shape[-1]).unbind(1):
            physics = self.phycell(frame.permute(0, 3, 1, 2), physics)
        assert physics is not None
        return physics

    def forward(self, latents: Tensor, history: Sequence[KeysValues], physics: Tensor | None) -> Tensor:
        """Return logits for each of the first tokens [batch, tokens, code width], given those before it."""
        count = latents.shape[1]
        x = self.embed(functional.pad(latents[:, :-1], (0, 0, 1, 0))) + self.positions().flatten(0, 2)[:count]
        for layer, keys_values in zip(self.layers, history, strict=True):
            x = layer(x, keys_values)
        if physics is None:
            return self._logits(x, None)
        # One step behind: a frame's tokens meet only what the PhyCell predicted from the frames before.
        predictions = [physics]
        for end in range(self.per_frame, count, self.per_frame):
            predictions.append(self.advance(latents[:, end - self.per_frame : end], predictions[-1]))
        return self._logits(x, torch.stack(predictions, 2).flatten(2).transpose(1, 2)[:, :count])

    def step(
        self,
        previous: Tensor,
        position: Tensor,
        history: Sequence[KeysValues],
        physics: Tensor | None,
        done: Sequence[KeysValues],
        rows: Sequence[KeysValues],
    ) -> tuple[Tensor, list[KeysValues]]:
        """Return the logits [batch, codes] at `position` [1], and `rows` with that token in them.

        Each layer caches the finished rows of tokens in `done`, and the present one in `rows`.
        """
        previous = previous * (position > 0).to(previous.dtype)
        x = self.embed(previous) + self.positions().flatten(0, 2).index_select(0, position)
        bias = self.cache_bias.index_select(0, position)
        updated = []
        for layer, keys_values, finished, row in zip(self.layers, history, done, rows, strict=True):
            x, row = layer.step(x, keys_values, finished, row, bias)
            updated.append(row)
        if physics is not None:
            physics = physics.flatten(2).index_select(2, self.cells.index_select(0, position)).transpose(1, 2)
        return self._logits(x, physics)[:, 0], updated

    def _logits(self, x: Tensor, physics: Tensor | None) -> Tensor:
        x = self.norm(x)
        if physics is not None:
            physics = self.from_physics(physics)
            x = self.fusion(x, physics) if self.fusion else x + physics
        return self.to_logits(x)


def _unfilled(length: int, per_row: int) -> Tensor:
    """Return, for each position, which places of the two caches are empty. Both fill from their far end."""
    positions = torch.arange(length)[:, None]
    in_row, done_ages, row_ages = positions % per_row, torch.arange(length - per_row), torch.arange(per_row)
    return torch.cat([done_ages.flip(0) >= positions - in_row, row_ages.flip(0) > in_row], 1)
