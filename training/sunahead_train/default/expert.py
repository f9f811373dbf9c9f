"""The history expert: quantiles of the next hour from the last two hours of readings."""

import numpy as np
import torch
from torch import Tensor, nn

from sunahead.sampling.history import AHEAD_MIN, LEVELS, MINUTES, NOW, PAST_MIN
from sunahead_train.default.blocks import KNOTS_MIN, ToMinutes, compress, expand, mlp, starting_small

METER_SHAPES = {
    "latest": (1,),
    "past": (PAST_MIN,),
    "known": (PAST_MIN,),
    "clear_sky": (len(MINUTES),),
    "sun_height": (len(MINUTES),),
    "headroom": (len(MINUTES),),
}
WINDOWS_MIN = np.array([3, 6, 12, 25, 50, 120])
LAST_MINUTES = 6
STATES = (0.25, 0.45, 0.65, 0.85, 1.08)  # of the index
GLANCES_MIN = np.array([-45, -15, 5, 15, 30, 60])
METER_FEATURES = LAST_MINUTES + 7 * len(WINDOWS_MIN) + 2 * 4 + 3 * len(STATES) + 2 * len(GLANCES_MIN) + 8


class MeterFeatures(nn.Module):
    """Sums up `sunahead.sampling.expert.history_inputs` as [batch, METER_FEATURES]."""

    means: Tensor
    slopes: Tensor
    states: Tensor
    glances: Tensor

    def __init__(self) -> None:
        super().__init__()
        age = np.arange(PAST_MIN)[::-1, None]
        means = (age < WINDOWS_MIN) / WINDOWS_MIN
        tables = {
            "means": means,
            "slopes": means * (3 - 6 * age / (WINDOWS_MIN - 1)),
            "states": np.c_[[*STATES]],
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(table).float(), persistent=False)
        self.register_buffer("glances", torch.tensor(NOW + GLANCES_MIN), persistent=False)

    def forward(
        self,
        latest: Tensor,
        past: Tensor,
        known: Tensor,
        clear_sky: Tensor,
        sun_height: Tensor,
        headroom: Tensor,
    ) -> Tensor:
        steps = past[:, 1:] - past[:, :-1]
        # Roughness tells an exact meter from a smoothed one, and a point from a wide plant.
        bends, means = (steps[:, 1:] - steps[:, :-1]).abs(), past @ self.means
        windows = [past[:, -minutes:] for minutes in WINDOWS_MIN[1:5]]
        changes = [
            past[:, -1 - LAST_MINUTES : -1],
            means,
            past @ self.slopes,
            4 * ((past[:, :, None] - means[:, None]).abs() * self.means).sum(1),
            8 * steps.abs() @ self.means[1:],
            8 * bends @ self.means[2:],
            *(window.amin(1, keepdim=True) for window in windows),
            *(window.amax(1, keepdim=True) for window in windows),
        ]
        # How long the index lay below each of five levels tells a two-state sky from a grey one.
        below = 2 * torch.sigmoid(20 * (self.states - (past + latest)[:, None])) - 1
        now = clear_sky[:, NOW : NOW + 1]
        others = [
            2 * latest - 1.5,
            known[:, -2:],
            2 * known @ self.means - 2,
            (bends / (bends + 0.003)) @ self.means[2:],
            (below @ self.means[:, 3:]).flatten(1),
            3 * now - 1.5,
            2 * ((clear_sky.index_select(1, self.glances) + 0.03) / (now + 0.03)).log(),
            3 * sun_height[:, NOW : NOW + 61 : 30] - 1.5,
            (8 * headroom.index_select(1, self.glances)).tanh() + 1,
            2 * (10 * (latest - torch.exp((-headroom[:, NOW : NOW + 1]).clamp(min=0)))).tanh() + 2,
        ]
        return torch.cat([compress(torch.cat(changes, 1)) / 2, *others], 1)


class Expert(nn.Module):
    prior: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.features = MeterFeatures()
        self.layers = starting_small(
            mlp(METER_FEATURES, width, width, width // 2, len(KNOTS_MIN) * len(LEVELS))
        )
        self.to_minutes = ToMinutes()
        prior = np.log(LEVELS / (1 - LEVELS)) * 0.35 * KNOTS_MIN[:, None] ** 0.3
        self.register_buffer("prior", torch.tensor(prior).float(), persistent=False)

    def at_knots(self, features: Tensor, latest: Tensor) -> Tensor:
        """Return [batch, knots, LEVELS], before the AC limit."""
        raw = self.layers(features).unflatten(1, (len(KNOTS_MIN), len(LEVELS)))
        return latest[:, None] + expand(raw + self.prior)

    def forward(self, latest: Tensor, *rest: Tensor) -> Tensor:
        return self.to_minutes(self.at_knots(self.features(latest, *rest), latest))


def quantile_loss(
    quantiles: Tensor, minutes: np.ndarray, batch: dict[str, Tensor], calm_power: float = 0.4
) -> Tensor:
    """Return the pinball loss of [batch, minutes, LEVELS] against the truth, with the AC limit last."""
    ahead = (minutes - 1).tolist()
    truth, clear_sky, headroom = (
        batch[name][:, -AHEAD_MIN:][:, ahead] for name in ("truth", "clear_sky", "headroom")
    )
    levels, limit = quantiles.new_tensor(LEVELS), torch.exp((-headroom).clamp(min=0))[..., None]
    # The little that is left above the limit lets a quantile find its way back.
    quantiles = quantiles.float() - 0.9 * (quantiles - limit).clamp(min=0)
    error = truth.nan_to_num()[..., None] - quantiles
    # The tails count a little more than in the CRPS, because operators act on them.
    pinball = (torch.maximum(levels * error, (levels - 1) * error) / (4 * levels * (1 - levels)) ** 0.3).mean(
        2
    )
    # Calm skies count for more than their small errors, or they would not be learned.
    width = (quantiles[..., -3] - quantiles[..., 2]).detach().clamp(min=0)
    weight = truth.isfinite() * (clear_sky + 0.05) / (width + 0.04) ** calm_power
    return 10 * (weight * pinball).mean()
