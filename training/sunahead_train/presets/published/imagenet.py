"""Starting a backbone from ImageNet weights, from Hugging Face or a local file."""

import pickle
from pathlib import Path

import safetensors.torch
import torch
from torch import nn

from sunahead.errors import SunaheadError
from sunahead.home import expand_home
from sunahead_train.networks.cnn import TIMM, Cnn, TimmBackbone
from sunahead_train.presets.published.folds import Folds
from sunahead_train.presets.published.options import ForecasterOptions, RegressorOptions

REPOSITORIES = {
    "resnet18": "timm/resnet18.a1_in1k",
    "resnet50": "timm/resnet50.a1_in1k",
    "mobilenet": "timm/mobilenetv3_large_100.ra_in1k",
}
OFFLINE = "Set the option imagenet to a local weights file, or to none for a random start."


def start_from_imagenet(folds: Folds, options: ForecasterOptions | RegressorOptions) -> None:
    weights = _find(options)
    if weights is None:
        return
    for member in folds.members:
        if not isinstance(member, Cnn):
            raise SunaheadError(
                f"{options.network} has no ImageNet backbone. Set the option imagenet to none."
            )
        load_backbone(
            member.backbone.model if isinstance(member.backbone, TimmBackbone) else member.backbone, weights
        )


def load_backbone(backbone: nn.Module, weights: dict[str, torch.Tensor]) -> None:
    """Copy every layer's weights. Input channels after the first three keep their random start."""
    for name, own in backbone.state_dict().items():
        if name.endswith("num_batches_tracked"):
            continue
        given = weights.get(name)
        if given is not None and given.ndim == own.ndim == 4 and given.shape[1] == 3:
            own = own[:, :3]
        if given is None or given.shape != own.shape:
            raise SunaheadError(
                f"The ImageNet weights have no layer '{name}' of shape {list(own.shape)}. Give those of the "
                "same network under timm's layer names, and set the option width to 1."
            )
        own.copy_(given)


def _find(options: ForecasterOptions | RegressorOptions) -> dict[str, torch.Tensor] | None:
    if options.imagenet not in ("auto", "none"):
        return _read(expand_home(options.imagenet))
    try:
        if options.imagenet == "auto" and options.network.startswith(TIMM):
            return TimmBackbone(options.network.removeprefix(TIMM), 3, pretrained=True).model.state_dict()
        if options.imagenet == "auto" and options.width == 1 and options.network in REPOSITORIES:
            from huggingface_hub import hf_hub_download

            return _read(Path(hf_hub_download(REPOSITORIES[options.network], "model.safetensors")))
    except (OSError, RuntimeError) as error:
        raise SunaheadError(
            f"Cannot download {options.network}'s ImageNet weights: {error} {OFFLINE}"
        ) from None
    return None


def _read(path: Path) -> dict[str, torch.Tensor]:
    if not path.is_file():
        raise SunaheadError(f"There are no ImageNet weights at {path}. {OFFLINE}")
    try:
        if path.suffix == ".safetensors":
            return safetensors.torch.load_file(path)
        weights = torch.load(path, "cpu", weights_only=True)
        return {
            name: w for name, w in weights.get("state_dict", weights).items() if isinstance(w, torch.Tensor)
        }
    except (
        safetensors.SafetensorError,
        pickle.PickleError,
        AttributeError,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        ValueError,
    ):
        raise SunaheadError(
            f"{path} is neither a .safetensors file nor a PyTorch state dict. {OFFLINE}"
        ) from None
