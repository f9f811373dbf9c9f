"""The context encoder, which runs once a forecast, and the direct quantile head on top of it."""

import torch
from torch import Tensor, nn

from sunahead.sampling.first_release.sun_views import CHANNELS, INPUT_SHAPES, LEADS_MIN
from sunahead.sampling.history import LEVELS
from sunahead_train.default.blocks import KNOTS_MIN, compress, expand, mlp, starting_small
from sunahead_train.first_release.expert import METER_FEATURES

CELL = 8  # what a patch of sky is reduced to
SUMMARY = 64  # what the whole situation is reduced to
LEAD = 32  # and each lead time
PAST_LEADS = len(LEADS_MIN) - len(KNOTS_MIN)
RINGS, SECTORS, _ = INPUT_SHAPES["rings"]


class Context(nn.Module):
    """One small network judges every patch of sky, and one every lead time, so few days train them well."""

    harmonics: Tensor
    leads: Tensor

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.cell = nn.Sequential(nn.Conv2d(CHANNELS, 16, 1), nn.ReLU(), nn.Conv2d(16, CELL, 1), nn.Tanh())
        self.sky = mlp(RINGS * CELL * 3, width // 2, 48)
        self.meter = mlp(METER_FEATURES, width // 2, 32)
        self.whole = mlp(48 + 32 + INPUT_SHAPES["motion"][0] + 1 + PAST_LEADS * (CELL + 1), width, SUMMARY)
        self.lead = mlp(SUMMARY + 6 * CELL + 5 + 2, width // 2, LEAD)
        self.direct = starting_small(mlp(LEAD, width // 4, 2 * len(LEVELS)))
        self.dropout = nn.Dropout(dropout)
        # Means over all sectors, the upwind and the downwind ones; each is blind to mirroring.
        facing = torch.cos(2 * torch.pi * torch.arange(SECTORS) / SECTORS)
        harmonics = torch.stack([torch.ones(SECTORS), facing.relu() ** 2, (-facing).relu() ** 2])
        self.register_buffer(
            "harmonics", (harmonics / harmonics.sum(1, keepdim=True))[..., None], persistent=False
        )
        minutes = torch.tensor(KNOTS_MIN).float()
        self.register_buffer(
            "leads", torch.stack([minutes.log() - 2, 2 / minutes], 1)[None], persistent=False
        )

    def forward(
        self, features: Tensor, past: Tensor, change: Tensor, rings: Tensor, cone: Tensor, motion: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return a summary [batch, SUMMARY], lead states [batch, knots, LEAD] and `change` corrected.

        `change` is the expert's quantiles at the knots, less the latest reading. `motion` ends with 1 for
        a simulated sky, which may be trusted further than a real one.
        """
        rings, cone = (self.cell(cells.permute(0, 3, 1, 2)).permute(0, 2, 3, 1) for cells in (rings, cone))
        around = torch.cat([(rings * weights).sum(2) for weights in self.harmonics], 2).flatten(1)
        mean = cone.mean(2)
        # Clouds that have already passed the sun show, with the meter, how much such a cloud shades.
        passed = [mean[:, :PAST_LEADS].flatten(1), 2 * past[:, (LEADS_MIN[:PAST_LEADS] - 1).tolist()]]
        parts = [self.sky(around), self.meter(features), motion, *passed]
        summary = self.whole(self.dropout(torch.cat(parts, 1)))
        spread = (cone - mean[:, :, None]).abs().mean(2)
        patches = (mean, 2 * spread, cone[:, :, 4], cone[:, :, :3].mean(2), cone[:, :, 6:].mean(2))
        per_lead = [
            *(patch[:, PAST_LEADS:] for patch in patches),
            mean[:, PAST_LEADS - 1 : -1],
            summary[:, None].expand(-1, len(KNOTS_MIN), -1),
            compress(change[:, :, [2, 6, 11, 16, 20]]) / 2,
            self.leads.expand(len(summary), -1, -1),
        ]
        states = self.lead(torch.cat(per_lead, 2))
        # The camera corrects the expert in proportion, and by a plain shift.
        fine, coarse = self.direct(states).chunk(2, 2)
        return summary, states, expand(compress(change) + fine) + 0.1 * coarse * coarse.abs()
