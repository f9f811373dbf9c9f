"""The convolutional LSTM of Shi et al., arXiv 1506.04214, and the power forecaster built on it."""

import torch
from torch import Tensor, nn

from sunahead_train.networks.blocks import conv_norm_relu, dense, near_typical, per_frame, scaled, with_ages

LstmState = tuple[Tensor, Tensor]
"""The output and the cell's memory."""


class ConvLstmCell(nn.Module):
    def __init__(self, inputs: int, width: int, kernel: int = 3) -> None:
        super().__init__()
        self.width = width
        self.gates = nn.Conv2d(inputs + width, 4 * width, kernel, padding=kernel // 2)

    def forward(self, x: Tensor, state: LstmState | None) -> LstmState:
        output, memory = state or (x.new_zeros(x.shape[0], self.width, *x.shape[2:]),) * 2
        admit, keep, emit, candidate = self.gates(torch.cat([x, output], 1)).split(self.width, 1)
        memory = (keep + 1).sigmoid() * memory + admit.sigmoid() * candidate.tanh()  # remembers by default
        return emit.sigmoid() * memory.tanh(), memory

    def last_output(self, sequence: Tensor) -> Tensor:
        """Run over [batch, steps, channels, height, width]."""
        state = self(sequence[:, 0], None)
        for step in range(1, sequence.shape[1]):
            state = self(sequence[:, step], state)
        return state[0]


class ConvLstmForecaster(nn.Module):
    """Parallel encoders for past frames and past power, merged by dense layers (Paletta et al., 2024)."""

    def __init__(self, size_px: int, outputs: int, width: float) -> None:
        super().__init__()
        narrow, wide, memory = scaled(32, width), scaled(64, width), scaled(112, width)
        self.spatial = nn.Sequential(
            *conv_norm_relu(4, narrow, 2), *conv_norm_relu(narrow, wide, 2), *conv_norm_relu(wide, wide, 2)
        )
        self.sky = ConvLstmCell(wide, memory)
        self.readings = dense([2, narrow, narrow])
        self.power = ConvLstmCell(narrow, wide, kernel=1)  # on a 1 x 1 grid, an ordinary LSTM
        self.head = dense(
            [memory * (size_px // 8) ** 2 + wide, scaled(512, width), scaled(64, width), outputs]
        )
        near_typical(self.head[-1])

    def forward(self, frames: Tensor, ages: Tensor, past: Tensor, known: Tensor) -> Tensor:
        sky = self.sky.last_output(per_frame(self.spatial, with_ages(frames, ages)))
        power = self.power.last_output(self.readings(torch.stack([past, known], -1))[..., None, None])
        return self.head(torch.cat([sky.flatten(1), power.flatten(1)], 1))
