"""Quantiles that need no model, for when the back end fails."""

import numpy as np

from sunahead.sampling.history import AHEAD_MIN, LEVELS

# The clear-sky index of a site about which nothing is known: wide on purpose.
ANY_SKY = np.interp(LEVELS, [0, 0.1, 0.25, 0.5, 0.75, 0.95, 1], [0.02, 0.18, 0.45, 0.85, 1.0, 1.15, 1.4])
_LEAD_MIN = np.arange(1, AHEAD_MIN + 1)[:, None]


def fallback_quantiles(index: np.ndarray) -> np.ndarray:
    """Return [AHEAD_MIN, LEVELS] from the past index, which is NaN where unknown.

    With the lead, the latest value gives way to the spread of the last hour, and that slowly to any sky.
    """
    known = index[~np.isnan(index)][-60:]
    if not known.size:
        return np.tile(ANY_SKY, (AHEAD_MIN, 1))
    latest_share, recent_share = np.exp(-np.sqrt(_LEAD_MIN / 8)), np.exp(-np.sqrt(_LEAD_MIN / 4000))
    recent = latest_share * known[-1] + (1 - latest_share) * np.quantile(known, LEVELS)
    return recent_share * recent + (1 - recent_share) * (known[-1] + ANY_SKY - np.median(ANY_SKY))
