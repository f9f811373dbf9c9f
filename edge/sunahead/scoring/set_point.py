"""What the ramp-limit set point costs and prevents, beside rules that need no forecast.

Each minute is judged by itself. The plant exports the lower of the rule's value and its present power. That
is a violation if it is above min over k = 1 to 60 of (power k minutes later + k * ramp limit), as the plant
could then not come down in time. Whatever it does not export of its present power is given up.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sunahead.scoring.cases import Truth, mostly_known
from sunahead.scoring.forecast_file import Forecasts
from sunahead.scoring.sums import Scores, ratio
from sunahead.solar.sun import DAY_S

AHEAD_MIN = np.arange(1, 61)
MIDDAY_S = 3 * 3600  # either side of mean solar noon
SOLAR_S_PER_DEG = 240


def set_point_cases(forecasts: Forecasts, truth: Truth) -> pd.DataFrame:
    """Return a row for each set point: its `power`, the `present` power and the highest `safe` export."""
    issued_s, limit, risk, power = forecasts.set_points.T
    later = truth.at(issued_s[:, None] + 60 * AHEAD_MIN)
    # Once the plant could be down from full power to nothing, a missing reading hides no violation.
    fall_min = int(np.clip(np.ceil(truth.plant.limit / limit.min(initial=np.inf)), 1, len(AHEAD_MIN)))
    safe = np.fmin.reduce(later + limit[:, None] * AHEAD_MIN, axis=1)
    solar_s = (issued_s + SOLAR_S_PER_DEG * truth.site.site.longitude) % DAY_S
    return truth.cases(
        issued_s,
        issued_s + 60 * fall_min,
        limit=limit,
        risk=risk,
        power=power,
        present=truth.latest(issued_s),
        safe=np.where(mostly_known(later[:, :fall_min]), safe, np.nan),
        midday=np.abs(solar_s - DAY_S / 2) <= MIDDAY_S,
    )


def set_point_table(cases: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each rule. A column `other` holds a second file's set points."""
    if cases.empty:
        return pd.DataFrame()
    parts = {"daylight": cases, "midday": cases[cases.midday]}
    return pd.DataFrame(
        {"hours": hours} | row for hours, part in parts.items() if len(part) for row in _rules(part)
    )


def _rules(cases: pd.DataFrame) -> Iterator[Scores]:
    present, safe = cases.present.to_numpy(), cases.safe.to_numpy()

    def row(rule: str, export: np.ndarray, **more: float) -> Scores:
        export = np.clip(export, 0, present)
        violations = np.count_nonzero(export > safe)
        return {
            "rule": rule,
            "cases": len(cases),
            "violations": violations,
            "violation_share": violations / len(cases),
            "given_up": ratio((present - export).sum(), present.sum()),
            "mean_given_up": (present - export).mean(),
        } | more

    own = row(
        "set point", cases.power.to_numpy(), too_high=(cases.power > safe).mean(), risk=cases.risk.mean()
    )
    yield own
    if "other" in cases:
        yield row("other set point", cases.other.to_numpy(), too_high=(cases.other > safe).mean())
    # Chosen with hindsight: the least that has no more violations than the set point.
    needed = np.maximum(present - safe, 0)
    reserve = _covering(needed, own["violations"])
    yield row("fixed reserve", present - reserve, reserve=reserve)
    share = _covering(needed / np.where(needed > 0, present, 1), own["violations"])
    yield row("fixed share", present * (1 - share))
    yield row("no reserve", present)
    yield row("perfect foresight", safe)


def _covering(needs: np.ndarray, misses: int) -> float:
    """Return the least value that meets all needs but `misses`, and a hair more against rounding."""
    return float(np.append(np.sort(needs)[::-1], 0)[misses] * (1 + 1e-9))
