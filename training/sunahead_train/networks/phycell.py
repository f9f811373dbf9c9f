"""PhyCell: a recurrent cell that predicts with a learned linear PDE and corrects with the observation.

Le Guen and Thome, arXiv 2003.01460. The multi-scale form is I-GPT's, doi 10.32604/cmes.2025.073389.
"""

from collections.abc import Sequence
from math import factorial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

MAX_ORDER = 3
PhyScale = tuple[int, int, int]
"""Kernel size, dilation and stride."""


class Derivatives(nn.Module):
    """Learned kernels that the moment loss holds to the spatial derivatives listed in `orders`."""

    def __init__(self, size: int, dilation: int = 1, stride: int = 1) -> None:
        super().__init__()
        self.dilation, self.stride, self.padding = dilation, stride, size // 2 * dilation
        self.orders = [
            (i, j) for i in range(size) for j in range(size) if i + j <= MAX_ORDER
        ]  # rows, columns
        # Moment (i, j) of a kernel is the weight of that derivative in the Taylor series of its response.
        taylor = np.array([(np.arange(size) - size // 2) ** i / factorial(i) for i in range(size)])
        targets = np.array([np.outer(np.eye(size)[i], np.eye(size)[j]) for i, j in self.orders])
        inverse = np.linalg.inv(taylor)
        self.taylor = nn.Buffer(torch.tensor(taylor, dtype=torch.float32), persistent=False)
        self.targets = nn.Buffer(torch.tensor(targets, dtype=torch.float32), persistent=False)
        self.kernels = nn.Parameter(torch.tensor(inverse @ targets @ inverse.T, dtype=torch.float32)[:, None])

    def moment_loss(self) -> Tensor:
        """Return the summed Frobenius distances of the kernels' moment matrices from their targets."""
        with torch.autocast(self.kernels.device.type, enabled=False):
            moments = self.taylor @ self.kernels[:, 0] @ self.taylor.T
            return torch.linalg.matrix_norm(moments - self.targets).sum()

    def forward(self, x: Tensor) -> Tensor:
        """Return [batch, channels * orders, height, width], with one kernel step as the unit of length."""
        each = x.flatten(0, 1)[:, None]
        responses = functional.conv2d(each, self.kernels, None, self.stride, self.padding, self.dilation)
        return responses.reshape(x.shape[0], -1, *responses.shape[2:])


class PhyCell(nn.Module):
    def __init__(self, channels: int, scales: Sequence[PhyScale]) -> None:
        super().__init__()
        banks = [Derivatives(*scale) for scale in scales]
        self.banks = nn.ModuleList(banks)
        self.coefficients = nn.ModuleList(nn.Conv2d(channels * len(b.orders), channels, 1) for b in banks)
        for parameter in self.coefficients.parameters():
            nn.init.zeros_(parameter)  # starts as persistence, which is stable however long the roll-out
        self.scale_logits = nn.Parameter(torch.zeros(len(scales)))
        self.gain = nn.Conv2d(2 * channels, channels, 3, padding=1)

    def predict(self, state: Tensor) -> Tensor:
        """Take one Euler step of each scale's PDE, fused by learned weights."""
        predicted, shares = state, self.scale_logits.softmax(0)
        for number, (bank, combine) in enumerate(zip(self.banks, self.coefficients, strict=True)):
            change = combine(bank(state))
            if bank.stride != 1:
                change = functional.interpolate(change, state.shape[2:], mode="bilinear")
            predicted = predicted + shares[number] * change
        return predicted

    def forward(self, observed: Tensor, predicted: Tensor | None) -> Tensor:
        """Correct the prediction for this frame with a Kalman-like gain, and predict the next frame."""
        if predicted is None:
            return self.predict(observed)
        gain = self.gain(torch.cat([predicted, observed], 1)).sigmoid()
        return self.predict(predicted + gain * (observed - predicted))

    def moment_loss(self) -> Tensor:
        return torch.stack(
            [bank.moment_loss() for bank in self.modules() if isinstance(bank, Derivatives)]
        ).sum()
