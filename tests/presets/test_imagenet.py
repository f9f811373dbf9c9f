import sys
import types

import pytest
import safetensors.torch
import torch

from sunahead.errors import SunaheadError
from sunahead_train.networks.backbones import ResNet
from sunahead_train.presets.published.imagenet import start_from_imagenet
from support.pulsing_sky import trained, untrained

FROZEN = "regressor.learning_rate=1e-12"


def backbone_of(model):
    return model.regressor.folds.members[0].backbone


@pytest.mark.parametrize(
    ("name", "save"), [("w.safetensors", safetensors.torch.save_file), ("w.pth", torch.save)]
)
def test_a_local_file_starts_the_backbone_and_the_sun_mask_gets_its_own_weights(tmp_path, name, save):
    weights = ResNet(3, 18, 0.0625).state_dict() | {"fc.weight": torch.zeros(1000, 32)}
    save(weights, tmp_path / name)
    options = (f"regressor.imagenet={tmp_path / name}", "regressor.sun_mask=true", FROZEN)
    backbone = backbone_of(trained("resnet18", *options, steps=1))
    torch.testing.assert_close(backbone.conv1.weight[:, :3], weights["conv1.weight"])
    torch.testing.assert_close(backbone.layer4[1].conv2.weight, weights["layer4.1.conv2.weight"])
    assert backbone.conv1.weight[:, 3].any()


def test_full_width_asks_hugging_face_and_says_what_to_do_offline(monkeypatch):
    def offline(repository, name):
        raise OSError(f"No route to {repository}/{name}.")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    with pytest.raises(SunaheadError, match=r"timm/resnet18\.a1_in1k/model\.safetensors.*local weights file"):
        trained("resnet18", "regressor.width=1", steps=1)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("missing.pth", None, "There are no ImageNet weights"),
        ("empty.pth", b"", "neither"),
        ("page.safetensors", b"<html>Sign in</html>", "neither"),
        ("page.pth", b"<html>Sign in</html>", "neither"),
        ("list.pth", [1, 2], "neither"),
        ("code.pth", {"conv1.weight": types.SimpleNamespace()}, "neither"),
        ("other.pth", {"conv1.weight": torch.zeros(64, 3, 7, 7)}, "no layer 'conv1.weight'"),
    ],
)
def test_a_file_that_is_not_the_networks_weights_is_refused(tmp_path, name, content, message):
    if isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    elif content:
        torch.save(content, tmp_path / name)
    regressor = untrained("resnet18", f"regressor.imagenet={tmp_path / name}").regressor
    with pytest.raises(SunaheadError, match=message):
        start_from_imagenet(regressor.folds, regressor.options)


def test_other_backbones_come_from_timm_by_name(monkeypatch):
    def create_model(name, pretrained, in_chans, num_classes):
        assert num_classes == 0  # which makes timm return pooled features
        model = torch.nn.Sequential(
            torch.nn.Conv2d(in_chans, 6, 3), torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten()
        )
        model.head_hidden_size = 6
        torch.nn.init.constant_(model[0].weight, 0.25 if pretrained else 0)
        return model

    timm = types.SimpleNamespace(is_model=lambda name: name == "vgg16", create_model=create_model)
    monkeypatch.setitem(sys.modules, "timm", timm)
    model = trained("resnet18", "regressor.network=timm:vgg16", FROZEN, steps=1)
    assert backbone_of(model).model[0].weight.mean().item() == pytest.approx(0.25)
    with pytest.raises(SunaheadError, match="no model 'vgg61'"):
        untrained("resnet18", "regressor.network=timm:vgg61")


def test_without_timm_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(SunaheadError, match=r"sunahead\[timm\]"):
        untrained("resnet18", "regressor.network=timm:vgg16")
