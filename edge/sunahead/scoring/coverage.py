"""Saying so when intervals hold far more or fewer outcomes than they claim. Skill alone would not show it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtr

# An interval is far off when it misses twice as often as it should, or a third as often: 80 % or 96.7 %.
TOO_NARROW, TOO_WIDE = 2, 1 / 3
BY_CHANCE = 0.001  # a handful of cases proves nothing: independent ones must give this no more often
ONE_SIDED = 0.8  # of the misses; then the interval is in the wrong place, whatever its width
NAMED = 6  # rows in one warning


def coverage_warnings(sums: pd.DataFrame, levels: np.ndarray, label: str) -> Iterator[str]:
    """Judge the sums of each `minutes`, named by `label.format(minutes)`.

    Clear days can hide a narrow interval on cloudy ones, so those are also judged by themselves.
    """
    claimed = min(levels[-1], 0.95) - max(levels[0], 0.05)
    if sums.empty or claimed <= 0:
        return
    counts = ["cases", "covered", "below"]
    every, cloudy = (part.groupby("minutes")[counts].sum() for part in (sums, sums[sums.sky == "cloudy"]))
    narrow = _too_narrow(every, claimed)
    for days, rows in (
        ("", narrow),
        (" on cloudy days", _too_narrow(cloudy, claimed).drop(narrow.index, errors="ignore")),
    ):
        if len(rows):
            yield f"{_statement(rows, claimed, label, days)} {_cause(rows)}"
    misses = every.cases - every.covered
    wide = every[
        (misses < TOO_WIDE * (1 - claimed) * every.cases)
        & (bdtr(misses, every.cases, 1 - claimed) < BY_CHANCE)
    ]
    if len(wide):
        yield f"{_statement(wide, claimed, label, '')} It is wider than these days needed."


def _too_narrow(rows: pd.DataFrame, claimed: float) -> pd.DataFrame:
    is_far = rows.cases - rows.covered > TOO_NARROW * (1 - claimed) * rows.cases
    return rows[is_far & (bdtr(rows.covered, rows.cases, claimed) < BY_CHANCE)]


def _statement(rows: pd.DataFrame, claimed: float, label: str, days: str) -> str:
    shares = [
        f"{share:.0%} {label.format(minutes)}" for minutes, share in (rows.covered / rows.cases).items()
    ]
    listed = ", ".join(shares[:NAMED]) + (f" and {len(shares) - NAMED} more" if len(shares) > NAMED else "")
    return f"Coverage{days} is far from the {claimed:.0%} that the interval should hold: {listed}."


def _cause(rows: pd.DataFrame) -> str:
    below = rows.below.sum() / (rows.cases - rows.covered).sum()
    if 1 - ONE_SIDED < below < ONE_SIDED:
        return "The forecasts are surer than they should be."
    return (
        f"The meter was mostly {'below' if below > 0.5 else 'above'} it. Check the site file's rating and "
        "orientation, and the power's unit and time zone with `sunahead inspect`."
    )
