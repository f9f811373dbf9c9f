"""The power head: from the light that the futures let through to quantiles of this plant's index."""

import torch
from torch import Tensor, nn

from sunahead.forecasting.blend import MEDIAN
from sunahead.sampling.fields.power import CUES, KNOTS_MIN
from sunahead.sampling.fields.shade import AGREEMENT_NUMBERS
from sunahead.sampling.fields.track import MOTION_NUMBERS
from sunahead.sampling.history import LEVELS
from sunahead_train.default.blocks import compress, expand, mlp, starting_small
from sunahead_train.default.expert import METER_FEATURES

AHEAD_KNOTS_MIN = KNOTS_MIN[1:]
SEEN_SHAPES = {
    "light": (len(KNOTS_MIN), len(LEVELS)),
    "cues": (len(KNOTS_MIN), CUES),
    "trust": (MOTION_NUMBERS + AGREEMENT_NUMBERS + 3,),
}
SOME_LEVELS = slice(2, -2, 3)  # 5 to 95 %, seven of them
LEAD_NUMBERS = 7 + 2 * CUES
SUMMARY = 48
# Of the numbers in `trust`: the wind's match on frames that did not choose it, and the minutes of meter seen.
EVIDENCE = [1, MOTION_NUMBERS]


class PowerHead(nn.Module):
    """Mixes two answers: the futures' light mapped to the index, and the expert's quantiles moved by it.

    The first is sharp when clouds move as foreseen. The second keeps what the meter knows when they do not.
    """

    leads: Tensor

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        width = max(width * 5 // 8, 16)  # wider ones learn the simulator too well
        self.meter = mlp(METER_FEATURES, width // 4, 24)
        self.whole = mlp(24 + SEEN_SHAPES["trust"][0] + LEAD_NUMBERS, width // 2, SUMMARY)
        inputs = SUMMARY + 2 * LEAD_NUMBERS + 7 + 3
        self.lead = starting_small(mlp(inputs, width // 2, width // 4, 3 * len(LEVELS) + 3))
        self.dropout = nn.Dropout(dropout)
        minutes = torch.tensor(AHEAD_KNOTS_MIN).float()
        leads = torch.stack([minutes.log() - 2, 2 / minutes, minutes / 30], 1)
        self.register_buffer("leads", leads[None], persistent=False)

    def forward(
        self,
        features: Tensor,
        latest: Tensor,
        expert: Tensor,
        light: Tensor,
        cues: Tensor,
        trust: Tensor,
    ) -> Tensor:
        """Return [batch, AHEAD_KNOTS_MIN, LEVELS], the shape of `expert`."""
        change = expert - latest[:, None]
        leads = torch.cat(
            [3 * light[..., SOME_LEVELS] - 2, 2 * cues - 1, compress(cues - cues[:, :1]) / 2], 2
        )
        whole = [self.meter(features), trust, leads[:, 0]]
        summary = self.whole(self.dropout(torch.cat(whole, 1)))
        neighbours = (leads[:, :-1] + torch.cat([leads[:, 2:], leads[:, -1:]], 1)) / 2
        per_lead = [
            leads[:, 1:],
            neighbours,
            summary[:, None].expand(-1, len(AHEAD_KNOTS_MIN), -1),
            compress(change[..., SOME_LEVELS]) / 2,
            self.leads.expand(len(summary), -1, -1),
        ]
        fine, shift, share, gain, anchor, lit = self.lead(torch.cat(per_lead, 2)).split(
            [len(LEVELS)] * 3 + [1] * 3, 2
        )
        # Full light is either what the meter reads now, allowing for the present shade, or about clear sky.
        gain, anchor = 1 + gain, (2 * anchor).sigmoid()
        lit = anchor * (latest[:, None] + gain * (1 - cues[:, :1, :1])) + (1 - anchor) * (1 + lit / 2)
        mapped = lit + gain * (light[:, 1:] - 1) + shift / 4
        moved = latest[:, None] + expand(compress(change) + 2 * fine)
        return moved + (3 * share - 2).sigmoid() * (mapped - moved)


class Caution(nn.Module):
    """Draws the head's quantiles back towards the expert's, and widens them, where the motion is in doubt.

    On days new to it the head is surer than it should be. These six numbers are fitted on such days.
    """

    def __init__(self) -> None:
        super().__init__()
        self.slopes = nn.Parameter(torch.zeros(len(EVIDENCE), 2))
        self.offsets = nn.Parameter(torch.tensor([2.0, 0.0]))

    def forward(self, head: Tensor, expert: Tensor, trust: Tensor) -> Tensor:
        kept, widening = (trust[:, EVIDENCE] @ self.slopes + self.offsets)[:, None].split(1, 2)
        mixed = expert + kept.sigmoid() * (head - expert)
        median = mixed[..., MEDIAN : MEDIAN + 1]
        return median + (mixed - median) * (0.1 * widening).exp()
