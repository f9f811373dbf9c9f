"""VGG cosine similarity (Zhang et al. 2018, arXiv:1801.03924), from weights that the user supplies."""

import re
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch.nn import functional

from sunahead.errors import SunaheadError

IMAGENET_MEAN, IMAGENET_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
IMAGENET_PX = 224


class VggSimilarity:
    """Takes any VGG without batch norm, with the layers named as torchvision and timm name them.

    `pooled` follows I-GPT's paper (doi:10.32604/cmes.2025.073389, equation 16): pictures enlarged to
    224 px, and one cosine between the whole outputs of the last pooling layer but one.
    """

    def __init__(self, path: Path, pooled: bool = False) -> None:
        self._pooled = pooled
        try:
            self._blocks = _blocks(_read(path))
            self._features(np.zeros((1, 32, 32, 3)))
        except OSError:
            raise
        except Exception:  # a file of another kind can raise anything
            raise SunaheadError(
                f"{path} does not hold plain VGG weights. Give torchvision's vgg16 .pth file, or "
                "model.safetensors from timm/vgg16.tv_in1k."
            ) from None

    def __call__(self, pictures: np.ndarray, truth: np.ndarray) -> float:
        """Return the cosine between feature vectors, averaged over places, blocks and pictures."""
        features = self._features(np.concatenate([truth[None], pictures]))
        if self._pooled:
            features = [functional.max_pool2d(features[-1], 2).flatten(1)]
        return float(np.mean([functional.cosine_similarity(f[1:], f[:1], dim=1).mean() for f in features]))

    def _features(self, pictures: np.ndarray) -> list[torch.Tensor]:
        maps = torch.from_numpy((pictures / 255 - IMAGENET_MEAN) / IMAGENET_STD).float().permute(0, 3, 1, 2)
        if self._pooled:
            maps = functional.interpolate(maps, IMAGENET_PX, mode="bilinear")
        features = []
        for block in self._blocks[:-1] if self._pooled else self._blocks:
            for weight, bias in block:
                maps = functional.conv2d(maps, weight, bias, padding=1).relu()
            features.append(maps)
            maps = functional.max_pool2d(maps, 2)
        return features


def _read(path: Path) -> dict[str, torch.Tensor]:
    if path.suffix == ".safetensors":
        return safetensors.torch.load_file(path)
    return torch.load(path, "cpu", weights_only=True)


def _blocks(weights: dict[str, torch.Tensor]) -> list[list[tuple[torch.Tensor, torch.Tensor]]]:
    """A convolution's number is two past the last one's, or three if a pooling lies between them."""
    numbers = sorted(
        int(found[1]) for key in weights if (found := re.fullmatch(r"features\.(\d+)\.weight", key))
    )
    if not numbers:
        raise ValueError("no convolutions")
    blocks: list[list[tuple[torch.Tensor, torch.Tensor]]] = []
    for number in numbers:
        if number - 2 not in numbers:
            blocks.append([])
        blocks[-1].append(
            (weights[f"features.{number}.weight"].float(), weights[f"features.{number}.bias"].float())
        )
    return blocks
