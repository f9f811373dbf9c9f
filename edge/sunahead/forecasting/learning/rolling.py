"""How good the last week's forecasts were."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sunahead.forecasting.learning.state import HORIZONS_MIN, State
from sunahead.metrics import skill

WINDOW_DAYS = 7
_WINDOW_H = 24 * WINDOW_DAYS


@dataclass(frozen=True)
class Case:
    """One horizon of one forecast, scored in the plant's unit."""

    issued_s: float
    minutes: int
    crps: float
    reference_error: float  # of smart persistence; absolute
    covered: bool  # by the 90 % interval


def add_case(state: State, case: Case) -> None:
    hour = int(case.issued_s // 3600)
    if hour not in state.scores:
        state.scores[hour] = [[0.0] * 4 for _ in HORIZONS_MIN]
    sums = state.scores[hour][HORIZONS_MIN.index(case.minutes)]
    for place, amount in enumerate((1, case.crps, case.reference_error, case.covered)):
        sums[place] += amount
    # The first written goes, not the earliest, so that a spell with a wrong clock costs nothing.
    while len(state.scores) > _WINDOW_H:
        del state.scores[next(iter(state.scores))]


def summarise(state: State, at_s: float) -> dict[str, Any]:
    """Return the scores of the WINDOW_DAYS up to `at_s`, ready for JSON; None where there are no cases."""
    hours = [sums for hour, sums in state.scores.items() if 0 <= at_s // 3600 - hour < _WINDOW_H]
    totals = np.array(hours, float).reshape(-1, len(HORIZONS_MIN), 4).sum(axis=0).tolist()
    return {
        "window_days": WINDOW_DAYS,
        "horizons": [
            {
                "minutes": minutes,
                "cases": round(cases),
                "crps": round(crps / cases, 4) if cases >= 1 else None,
                "crps_skill": round(skill(crps, reference), 4) if reference > 1e-9 else None,
                "coverage90": round(hits / cases, 4) if cases >= 1 else None,
            }
            for minutes, (cases, crps, reference, hits) in zip(HORIZONS_MIN, totals, strict=True)
        ],
    }
