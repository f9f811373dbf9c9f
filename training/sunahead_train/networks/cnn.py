"""The plain convolutional models: a backbone, side inputs joined to its features, and dense layers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sunahead.errors import SunaheadError
from sunahead_train.networks.backbones import Backbone, ConvPool, MobileNet, ResNet
from sunahead_train.networks.blocks import dense, near_typical, scaled

TIMM = "timm:"
IMAGENET_MEAN, IMAGENET_SPREAD = 0.449, 0.226  # over the three colours
_STAGES = {
    "sunset": ([24], [48]),
    "irradiance-cnn": ([32], [64], [64], [32]),
    "solarnet": ([64] * 2, [128] * 2, [256] * 3, [512] * 3, [512] * 3),
}
# Hidden layers and their dropout. A backbone not listed ends in one linear layer.
_HEADS: dict[str, tuple[Sequence[int], float]] = {
    "sunset": ((1024, 1024), 0.4),
    "mobilenet": ((1024, 1024), 0.4),
    "irradiance-cnn": ((512, 256), 0.0),
    "solarnet": ((256, 256), 0.2),
}
CNNS = ("irradiance-cnn", "mobilenet", "resnet18", "resnet50", "solarnet", "sunset")


class Cnn(nn.Module):
    """`name` is one of CNNS, or `timm:` and the name of any model of that library."""

    def __init__(
        self, name: str, channels: int, size_px: int, side_inputs: int, outputs: int, width: float
    ) -> None:
        super().__init__()
        self.backbone = _backbone(name, channels, size_px, width)
        hidden, dropout = _HEADS.get(name, ((), 0.0))
        widths = [self.backbone.features + side_inputs, *(scaled(count, width) for count in hidden), outputs]
        self.head = dense(widths, dropout * min(width, 1))  # a narrow layer has less to spare
        near_typical(self.head[-1])

    def forward(self, images: Tensor, side: Tensor | None) -> Tensor:
        features = self.backbone((images + (0.5 - IMAGENET_MEAN)) / IMAGENET_SPREAD)
        return self.head(features if side is None else torch.cat([features, side], 1))


class StackedFrames(Cnn):
    """A forecaster that reads all past frames as the channels of one picture, as SUNSET does."""

    def __init__(self, name: str, frames: int, size_px: int, outputs: int, width: float) -> None:
        super().__init__(name, 3 * frames, size_px, 3 * frames, outputs, width)

    def forward(self, frames: Tensor, ages: Tensor, past: Tensor, known: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(frames.flatten(1, 2), torch.cat([past, known, ages], 1))


class TimmBackbone(Backbone):
    def __init__(self, name: str, channels: int, pretrained: bool = False) -> None:
        super().__init__()
        try:
            import timm
        except (
            ImportError,
            RuntimeError,
        ) as error:  # a torchvision that does not match torch raises the second
            raise SunaheadError(
                f"The backbone {TIMM}{name} needs timm, which does not load ({error}). Run "
                "`pip install 'sunahead[timm]'`, with a torchvision that matches your PyTorch."
            ) from None
        if not timm.is_model(name):
            raise SunaheadError(f"timm has no model '{name}'. `timm.list_models()` gives the names.")
        self.model = timm.create_model(name, pretrained=pretrained, in_chans=channels, num_classes=0)
        self.features = self.model.head_hidden_size

    def forward(self, images: Tensor) -> Tensor:
        return self.model(images)


def _backbone(name: str, channels: int, size_px: int, width: float) -> Backbone:
    if name.startswith(TIMM):
        return TimmBackbone(name.removeprefix(TIMM), channels)
    if name in _STAGES:
        return ConvPool(channels, size_px, _STAGES[name], width)
    if name == "mobilenet":
        return MobileNet(channels, width)
    return ResNet(channels, int(name.removeprefix("resnet")), width)
