"""Convolutional bodies that turn pictures into one feature vector.

The ResNets and MobileNet use timm's layer names, so that its ImageNet weights load as they are.
"""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional

from sunahead_train.networks.blocks import ResidualBlock, conv_norm_relu, scaled


class Backbone(nn.Module):
    features: int


class ConvPool(Backbone):
    """Stages of convolutions, each ending in a max pool. `stages` gives every convolution's channels."""

    def __init__(self, channels: int, size_px: int, stages: Sequence[Sequence[int]], width: float) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for stage in stages:
            for outputs in stage:
                self.layers.extend(conv_norm_relu(channels, scaled(outputs, width)))
                channels = scaled(outputs, width)
            if size_px > 1:
                self.layers.append(nn.MaxPool2d(2))
                size_px //= 2
        self.features = channels * size_px**2

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images).flatten(1)


class Bottleneck(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        inner = outputs // 4
        self.conv1, self.bn1 = nn.Conv2d(inputs, inner, 1, bias=False), nn.BatchNorm2d(inner)
        self.conv2, self.bn2 = nn.Conv2d(inner, inner, 3, stride, 1, bias=False), nn.BatchNorm2d(inner)
        self.conv3, self.bn3 = nn.Conv2d(inner, outputs, 1, bias=False), nn.BatchNorm2d(outputs)
        nn.init.zeros_(self.bn3.weight)  # each block starts as its shortcut
        self.downsample: nn.Module = nn.Identity()
        if stride != 1 or inputs != outputs:
            shortcut = nn.Conv2d(inputs, outputs, 1, stride, bias=False)
            self.downsample = nn.Sequential(shortcut, nn.BatchNorm2d(outputs))

    def forward(self, x: Tensor) -> Tensor:
        inner = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())).relu()
        return (self.downsample(x) + self.bn3(self.conv3(inner))).relu()


class ResNet(Backbone):
    """ResNet-18 or ResNet-50 (He et al., arXiv 1512.03385)."""

    def __init__(self, channels: int, depth: int, width: float) -> None:
        super().__init__()
        block, counts, growth = (
            (ResidualBlock, (2, 2, 2, 2), 1) if depth == 18 else (Bottleneck, (3, 4, 6, 3), 4)
        )
        self.features = scaled(64, width)
        self.conv1 = nn.Conv2d(channels, self.features, 7, 2, 3, bias=False)
        self.bn1 = nn.BatchNorm2d(self.features)
        for stage, count in enumerate(counts):
            outputs = scaled(64 * 2**stage, width) * growth
            first = block(self.features, outputs, 2 if stage else 1)
            layer = nn.Sequential(first, *(block(outputs, outputs, 1) for _ in range(count - 1)))
            self.add_module(f"layer{stage + 1}", layer)
            self.features = outputs

    def forward(self, images: Tensor) -> Tensor:
        x = functional.max_pool2d(self.bn1(self.conv1(images)).relu(), 3, 2, 1)
        for stage in range(1, 5):
            x = self.get_submodule(f"layer{stage}")(x)
        return x.mean((2, 3))


# MobileNetV3-Large, table 1 of arXiv 1905.02244: kernel, expanded, outputs, squeezed (0 for none), stride.
_MOBILENET_STAGES = (
    ((3, 64, 24, 0, 2), (3, 72, 24, 0, 1)),
    ((5, 72, 40, 24, 2), (5, 120, 40, 32, 1), (5, 120, 40, 32, 1)),
    ((3, 240, 80, 0, 2), (3, 200, 80, 0, 1), (3, 184, 80, 0, 1), (3, 184, 80, 0, 1)),
    ((3, 480, 112, 120, 1), (3, 672, 112, 168, 1)),
    ((5, 672, 160, 168, 2), (5, 960, 160, 240, 1), (5, 960, 160, 240, 1)),
)


class _Layers(nn.Sequential):
    """Named layers in order, optionally added to their input."""

    def __init__(self, residual: bool = False, **layers: nn.Module) -> None:
        super().__init__()
        self.residual = residual
        for name, layer in layers.items():
            self.add_module(name, layer)

    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x) if self.residual else super().forward(x)


class _SqueezeExcite(nn.Module):
    def __init__(self, channels: int, squeezed: int) -> None:
        super().__init__()
        self.conv_reduce, self.conv_expand = (
            nn.Conv2d(channels, squeezed, 1),
            nn.Conv2d(squeezed, channels, 1),
        )

    def forward(self, x: Tensor) -> Tensor:
        return x * functional.hardsigmoid(self.conv_expand(self.conv_reduce(x.mean((2, 3), True)).relu()))


def _inverted_residual(inputs: int, row: Sequence[int], width: float, activation: type[nn.Module]) -> _Layers:
    kernel, _, _, squeezed, stride = row
    inner, outputs = scaled(row[1], width), scaled(row[2], width)
    return _Layers(
        residual=stride == 1 and inputs == outputs,
        conv_pw=nn.Conv2d(inputs, inner, 1, bias=False),
        bn1=nn.BatchNorm2d(inner),
        act1=activation(),
        conv_dw=nn.Conv2d(inner, inner, kernel, stride, kernel // 2, groups=inner, bias=False),
        bn2=nn.BatchNorm2d(inner),
        act2=activation(),
        se=_SqueezeExcite(inner, scaled(squeezed, width)) if squeezed else nn.Identity(),
        conv_pwl=nn.Conv2d(inner, outputs, 1, bias=False),
        bn3=nn.BatchNorm2d(outputs),
    )


class MobileNet(Backbone):
    """MobileNetV3-Large up to its pooling."""

    def __init__(self, channels: int, width: float) -> None:
        super().__init__()
        inputs, self.features = scaled(16, width), scaled(960, width)
        self.conv_stem, self.bn1 = nn.Conv2d(channels, inputs, 3, 2, 1, bias=False), nn.BatchNorm2d(inputs)
        first = _Layers(
            residual=True,
            conv_dw=nn.Conv2d(inputs, inputs, 3, 1, 1, groups=inputs, bias=False),
            bn1=nn.BatchNorm2d(inputs),
            act=nn.ReLU(),
            conv_pw=nn.Conv2d(inputs, inputs, 1, bias=False),
            bn2=nn.BatchNorm2d(inputs),
        )
        self.blocks = nn.Sequential(nn.Sequential(first))
        for number, rows in enumerate(_MOBILENET_STAGES):
            stage = nn.Sequential()
            for row in rows:
                stage.append(_inverted_residual(inputs, row, width, nn.ReLU if number < 2 else nn.Hardswish))
                inputs = scaled(row[2], width)
            self.blocks.append(stage)
        widen = nn.Conv2d(inputs, self.features, 1, bias=False)
        self.blocks.append(
            nn.Sequential(_Layers(conv=widen, bn1=nn.BatchNorm2d(self.features), act=nn.Hardswish()))
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.blocks(functional.hardswish(self.bn1(self.conv_stem(images)))).mean((2, 3))
