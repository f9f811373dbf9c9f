import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from sunahead.errors import SunaheadError
from sunahead_train.evaluation.frame_scores import best_frame_scores, frame_scores
from sunahead_train.evaluation.summary import skill_interval
from sunahead_train.evaluation.vgg import VggSimilarity

EVERYWHERE = np.ones((64, 64), bool)
NOISE = np.random.default_rng(0).integers(0, 256, (2, 64, 64, 3), np.uint8)


def test_frame_scores_of_flat_pictures_have_closed_forms_at_any_size():
    pictures, truth = np.full((2, 16, 16, 3), 90, np.uint8), np.full((128, 128, 3), 100, np.uint8)
    ssim = (2 * 90 * 100 + 2.55**2) / (90**2 + 100**2 + 2.55**2)
    assert frame_scores(pictures, truth, EVERYWHERE) == pytest.approx({"mse": 100, "mae": 10, "ssim": ssim})


def test_ssim_follows_structure_and_masked_pixels_do_not_count():
    assert abs(frame_scores(NOISE[:1], NOISE[1], EVERYWHERE)["ssim"]) < 0.05
    left = EVERYWHERE & (np.arange(64) < 32)
    half_right = np.where(left[..., None], NOISE[0], NOISE[1])
    assert frame_scores(half_right[None], NOISE[0], left) == pytest.approx({"mse": 0, "mae": 0, "ssim": 1})


@pytest.mark.parametrize("name", ["vgg.pth", "vgg.safetensors"])
def test_vgg_similarity_takes_the_last_activation_of_each_block(tmp_path, name):
    first = [nn.Conv2d(3, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 8, 3, padding=1), nn.ReLU()]
    features = nn.Sequential(*first, nn.MaxPool2d(2), nn.Conv2d(8, 8, 3, padding=1), nn.ReLU())
    (torch.save if name.endswith("pth") else save_file)(
        features.state_dict(prefix="features."), tmp_path / name
    )
    inputs = torch.tensor((NOISE / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]).float().movedim(3, 1)
    expected = [
        torch.cosine_similarity(*block(inputs), dim=0).mean().item() for block in (features[:4], features)
    ]
    assert VggSimilarity(tmp_path / name)(NOISE[:1], NOISE[1]) == pytest.approx(np.mean(expected), abs=1e-5)


def test_pooled_vgg_similarity_is_one_cosine_at_the_last_pooling_but_one(tmp_path):
    features = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(4, 4, 3))
    save_file(features.state_dict(prefix="features."), tmp_path / "vgg.safetensors")
    inputs = torch.tensor((NOISE / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]).float().movedim(3, 1)
    vectors = features[:3](nn.functional.interpolate(inputs, 224, mode="bilinear")).flatten(1)
    similarity = VggSimilarity(tmp_path / "vgg.safetensors", pooled=True)(NOISE[:1], NOISE[1])
    assert similarity == pytest.approx(torch.cosine_similarity(*vectors, dim=0).item(), abs=1e-5)


def test_the_best_picture_is_chosen_by_vgg_if_there_is_one():
    assert best_frame_scores(NOISE, NOISE[1], EVERYWHERE)["mse"] == 0
    assert best_frame_scores(NOISE, NOISE[1], EVERYWHERE, lambda a, b: np.abs(a - b).mean())["mse"] > 0


def test_other_weights_are_refused(tmp_path):
    torch.save(nn.Linear(2, 2).state_dict(), tmp_path / "other.pth")
    with pytest.raises(SunaheadError, match="plain VGG weights"):
        VggSimilarity(tmp_path / "other.pth")


def test_the_interval_pairs_days_and_needs_two():
    reference = np.array([1.0, 50, 3, 20])
    assert skill_interval(0.7 * reference, reference) == pytest.approx([0.3, 0.3])
    assert skill_interval(np.array([5.0, 9]), np.array([10.0, 10])) == pytest.approx([0.1, 0.5])
    assert skill_interval(reference[:1], reference[:1]) is None


def test_the_interval_is_as_wide_as_theory_says():
    scores = np.random.default_rng(1).normal(0.8, 0.1, 100)
    low, high = skill_interval(scores, np.ones(100))
    assert high - low == pytest.approx(2 * 1.96 * scores.std() / 10, rel=0.08)
