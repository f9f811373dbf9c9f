"""The network that reads opacity off a frame, and its loss on simulated and on real frames."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, interpolate, relu

from sunahead.sampling.fields.grid import HALF_OPAQUE_DEPTH
from sunahead.sampling.fields.see import FEATURES, view_of
from sunahead_train.data.array_file import Arrays
from sunahead_train.default.real_views import STORED_STEPS, stored
from sunahead_train.default.simulated import Stretch

FRAMES_A_STRETCH = 6
SIMULATED_FRAMES, REAL_PAIRS = 7, 1  # in a batch
NEAR_SUN, HEIGHT, SUN_HEIGHT, VISIBLE = 11, 13, 15, 16  # among the features
AT_SUN = 1.5  # of the feature NEAR_SUN, 6 degrees from it
PLANT_ERROR = 0.05  # by which the index differs from the light for reasons other than cloud


class Seer(nn.Module):
    """A small U-Net. Its lowest level also sees the whole sky, which tells a grey day from a grey camera."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        fine, middle, coarse = channels, 2 * channels, 3 * channels
        self.stem = nn.Conv2d(FEATURES, fine, 1)
        self.down = nn.ModuleList(
            [
                nn.Conv2d(fine, middle, 2, 2),
                nn.Conv2d(middle, middle, 3, 2, 1),
                nn.Conv2d(middle, coarse, 3, 2, 1),
            ]
        )
        self.whole = nn.Sequential(
            nn.Conv2d(2 * coarse, 2 * coarse, 1), nn.ReLU(), nn.Conv2d(2 * coarse, coarse, 1)
        )
        self.up = nn.ModuleList(
            [
                nn.Conv2d(coarse, middle, 3, 1, 1),
                nn.Conv2d(middle, middle, 3, 1, 1),
                nn.Conv2d(middle, fine, 1),
            ]
        )
        self.head = nn.Sequential(nn.Conv2d(fine, fine, 1), nn.ReLU(), nn.Conv2d(fine, 3, 1))

    def logits(self, features: Tensor) -> Tensor:
        levels = [self.stem(features)]
        for layer in self.down:
            levels.append(layer(relu(levels[-1])))
        state = levels.pop()
        pooled = torch.cat([relu(state).mean((2, 3), True), state.amax((2, 3), True) / 2], 1)
        state = state + self.whole(pooled)
        for layer in self.up:
            state = levels.pop() + interpolate(layer(relu(state)), scale_factor=2.0, mode="bilinear")
        return self.head(relu(state))

    def forward(self, features: Tensor) -> Tensor:
        """Return [batch, 3, px, px]: opacity, its likely error, and the chance that a pixel is open sky."""
        return _outputs(self.logits(features))


def _outputs(logits: Tensor) -> Tensor:
    opacity, error, is_open = logits.sigmoid().split(1, 1)
    return torch.cat([(1.04 * opacity - 0.04).clamp(min=0), 0.5 * error, is_open], 1)


def seen_examples(stretches: Iterable[Stretch]) -> Arrays:
    features, truths = [], []
    for number, stretch in enumerate(stretches):
        count, view = len(stretch.truth), None
        chosen = np.random.default_rng(number).permutation(count)[:FRAMES_A_STRETCH]
        for frame in range(chosen.max() + 1):
            view = view_of(stretch.day.sky(frame), view)
            if frame in chosen:
                features.append(stored(view.features))
                truths.append(stretch.truth[frame])
    return {"features": np.array(features), "truth": np.array(truths)}


def draw_seen(simulated: Arrays, real: Arrays | None, rng: np.random.Generator) -> Arrays:
    """Draw a batch, turned or mirrored: no feature depends on where north is."""
    numbers = rng.integers(len(simulated["truth"]), size=SIMULATED_FRAMES)
    maps, meter = {name: array[numbers] for name, array in simulated.items()}, np.zeros((0, 3), np.float32)
    if real:
        numbers = rng.integers(len(real["meter"]), size=REAL_PAIRS)
        maps["features"] = np.concatenate([maps["features"], *real["pairs"][numbers]])
        meter = real["meter"][numbers].repeat(2, 0)
    turns, step = int(rng.integers(4)), rng.choice([-1, 1])
    return {name: np.rot90(array, turns, (2, 3))[..., ::step].copy() for name, array in maps.items()} | {
        "meter": meter
    }


def seeing_loss(seer: Seer, batch: dict[str, Tensor]) -> dict[str, Tensor]:
    features = (batch["features"] / STORED_STEPS).contiguous(memory_format=torch.channels_last)
    logits, count = seer.logits(features).float().contiguous(), len(batch["truth"])
    terms = _simulated_terms(logits[:count], features[:count], batch["truth"] / 255)
    return terms | (
        _real_terms(logits[count:], features[count:], batch["meter"]) if len(batch["meter"]) else {}
    )


def _simulated_terms(logits: Tensor, features: Tensor, labels: Tensor) -> dict[str, Tensor]:
    truth, is_open = labels.unbind(1)
    opacity, error = 1.04 * logits[:, 0].sigmoid() - 0.04, 0.5 * logits[:, 1].sigmoid()
    # Clouds near the sun matter most. Behind a band or a mast the guess is never used.
    weight = is_open * (1 + features[:, NEAR_SUN])
    # Below zero counts as clear, so that a clear sky can be exactly that.
    miss = torch.where((truth == 0) & (opacity < 0), 0, opacity - truth).abs()
    near_clear = 1 + 1.5 * (1 - torch.minimum(truth, opacity.detach())) ** 2  # where opacity changes the beam
    return {
        "opacity": 5 * (weight * near_clear * miss * (0.5 + miss)).mean(),
        "error": 5 * (weight * (error - 1.25 * miss.detach()) ** 2).mean(),
        "open": binary_cross_entropy_with_logits(logits[:, 2], is_open, features[:, VISIBLE]),
    }


def _real_terms(logits: Tensor, features: Tensor, meter: Tensor) -> dict[str, Tensor]:
    """Each frame is followed by its recoloured copy."""
    opacity, (index, trust, is_clear) = 1.04 * logits[:, 0].sigmoid() - 0.04, meter.unbind(1)
    weight = features[:, VISIBLE] * (features[:, HEIGHT] > -0.6) * logits[:, 2].detach().sigmoid()
    at_sun = weight * (features[:, NEAR_SUN] > AT_SUN)
    light = _light_share(opacity, (features[:, SUN_HEIGHT] + 1) / 2)
    miss = relu((light - index.clamp(max=1)[:, None, None]).abs() - PLANT_ERROR)
    return {
        "recoloured": 0.6 * (weight[::2] * (opacity[1::2] - opacity[::2].detach()).abs()).mean(),
        "meter": 0.25 * (trust * (at_sun * miss).sum((1, 2)) / (at_sun.sum((1, 2)) + 1)).mean(),
        "clear": 0.6
        * (is_clear[:, None, None] * weight * (1 + features[:, NEAR_SUN]) * relu(opacity)).mean(),
    }


def _light_share(opacity: Tensor, sun_height: Tensor) -> Tensor:
    """`sunahead.sampling.fields.shade.light_share`, for tensors."""
    depth = HALF_OPAQUE_DEPTH * opacity / (1.001 - opacity)
    beam = torch.exp(-0.55 * depth / (0.8 * sun_height.clamp(min=0) + 0.2))
    return beam + 0.75 * (1 - beam) / (1 + 0.11 * depth)
