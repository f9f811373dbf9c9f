"""Recurrent frame predictors: ConvLSTM, and with a PhyCell beside it PhyDNet (arXiv 2003.01460)."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.func import functional_call

from sunahead_train.networks.blocks import group_norm, with_ages
from sunahead_train.networks.convlstm import ConvLstmCell, LstmState
from sunahead_train.networks.phycell import PhyCell


def _conv(inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, stride, 1), group_norm(outputs), nn.LeakyReLU(0.2)]


class FramePredictor(nn.Module):
    def __init__(self, width: int, layers: int, physics: bool) -> None:
        super().__init__()
        half = width // 2
        self.encoder = nn.Sequential(*_conv(4, half, 2), *_conv(half, half), *_conv(half, width, 2))
        widths = [width, *[2 * width] * (layers - 1), width]
        self.lstms = nn.ModuleList(ConvLstmCell(*pair) for pair in pairwise(widths))
        self.phycell = PhyCell(width, [(7, 1, 1)]) if physics else None
        if physics:
            self.to_physics = nn.Sequential(*_conv(width, width))
            self.from_physics = nn.Sequential(*_conv(width, width))
        self.decoder = nn.Sequential(
            *(nn.ConvTranspose2d(width, half, 4, 2, 1), group_norm(half), nn.LeakyReLU(0.2)),
            *(*_conv(half, half), nn.ConvTranspose2d(half, 3, 4, 2, 1)),
        )

    def forward(self, frames: Tensor, ages: Tensor, future_ages: Tensor) -> Tensor:
        """Read [batch, frames, 3, height, width], then feed each prediction back, once per future age."""
        states: list[LstmState | None] = [None] * len(self.lstms)
        inputs, physics = list(with_ages(frames, ages).unbind(1)), None
        predictions: list[Tensor] = []
        while len(predictions) < future_ages.shape[1]:
            x = encoded = self.encoder(inputs.pop(0))
            for number, lstm in enumerate(self.lstms):
                x, _ = states[number] = lstm(x, states[number])
            if self.phycell:
                physics = self.phycell(self.to_physics(encoded), physics)
            if not inputs:
                frame = self.decoder(x if physics is None else x + self.from_physics(physics))[:, None]
                inputs.append(with_ages(frame, future_ages.narrow(1, len(predictions), 1))[:, 0])
                predictions.append(frame)
        return torch.cat(predictions, 1)


class Discriminator(nn.Module):
    """Judges patches of single frames, with the least-squares losses of Mao et al., arXiv 1611.04076."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            *(nn.Conv2d(3, width, 4, 2, 1), nn.LeakyReLU(0.2), *_conv(width, 2 * width, 2)),
            *(*_conv(2 * width, 4 * width, 2), nn.Conv2d(4 * width, 1, 3, padding=1)),
        )

    def losses(self, real: Tensor, generated: Tensor) -> tuple[Tensor, Tensor]:
        """Return its own loss and the generator's. Each reaches only its owner, so one optimiser does."""
        own = (self.layers(real) - 1).square().mean() + self.layers(generated.detach()).square().mean()
        frozen = {name: parameter.detach() for name, parameter in self.layers.named_parameters()}
        return own / 2, (functional_call(self.layers, frozen, generated) - 1).square().mean()
