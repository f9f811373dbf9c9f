"""What keeps a forecast honest when the readings are few, old, held down or in doubt, whatever the model.

Quantiles are [AHEAD_MIN, LEVELS], and the past is [PAST_MIN] with NaN where unknown.
"""

import numpy as np

from sunahead.forecasting.blend import MEDIAN
from sunahead.forecasting.fallback import ANY_SKY
from sunahead.forecasting.one_reading import quantiles_after
from sunahead.sampling.history import AHEAD_MIN, LEVELS, NOW

EVIDENCE_FADES_MIN = 30  # about the time in which a sky changes its kind
SAME_SKY_MIN = 5  # a reading vouches for no more of the gap after it than this
SHORT_EVIDENCE_MIN, AMPLE_EVIDENCE_MIN = 4.0, 15.0
UNKNOWN_CLIMATE = 1.25  # on the spread of the sites in `one_reading`, as this one may have livelier skies
# Nearly every sky gives more than this index, so a reading at a lower set point says nothing.
TELLING_BOUND = 0.25
CLOUDLESS_MIN = 15  # at a set point for this long, without a dip below it, the plant is under a steady sky
BOUND_FADES_MIN = 3  # with a camera, which may see the cloud that will end it
SAFE_LEVEL, DOUBTFUL_LEVEL = 0.05, 0.25
_CAMERA_BOUND_WEIGHT = np.exp(-np.arange(AHEAD_MIN) / BOUND_FADES_MIN)[:, None]
_FADED = np.exp(-np.arange(NOW + 1) / EVIDENCE_FADES_MIN)


def evidence_min(index: np.ndarray) -> float:
    """Return how many minutes of the present sky the readings have seen: 1 for one reading, 30 at most."""
    known = (~np.isnan(index)).nonzero()[0]
    if not known.size:
        return 0.0
    return 1 + float(np.minimum(known[1:] - known[:-1], SAME_SKY_MIN) @ _FADED[known[-1] - known[:-1]])


def enough_evidence_min(fresh_min: int) -> float:
    """Return the evidence below which a history is flagged as short. A very slow meter never gives much."""
    return SHORT_EVIDENCE_MIN if fresh_min < EVIDENCE_FADES_MIN else 1.1


def widen_for_age(quantiles: np.ndarray, age_min: int) -> np.ndarray:
    """Return index quantiles that allow for the sky having changed since the latest reading.

    A model is told the age, but may have met few late readings. Adding all of it to the lead would be right
    for one that ignores it, and none for one that knows, so half is added.
    """
    if not age_min:
        return quantiles
    later = np.minimum(np.arange(AHEAD_MIN) + (age_min + 1) // 2, AHEAD_MIN - 1)
    return _at_least_as_wide(quantiles, quantiles[later], 1)


def widen_for_few_readings(quantiles: np.ndarray, latest: float, age_min: int, evidence: float) -> np.ndarray:
    """Return index quantiles at least as wide as so little evidence warrants.

    One reading cannot tell a clear sky from a gap between clouds, though a model may take it for one. So the
    spread is at least that which follows single readings in general, and less with each further one.
    """
    if evidence >= AMPLE_EVIDENCE_MIN:
        return quantiles
    share = UNKNOWN_CLIMATE * (AMPLE_EVIDENCE_MIN - evidence) / (AMPLE_EVIDENCE_MIN - 1) / np.sqrt(evidence)
    return _at_least_as_wide(quantiles, quantiles_after(latest, age_min), share)


def _at_least_as_wide(quantiles: np.ndarray, other: np.ndarray, share: float) -> np.ndarray:
    least = quantiles[:, MEDIAN, None] + share * (other - other[:, MEDIAN, None])
    return np.where(LEVELS < 0.5, np.minimum(quantiles, least), np.maximum(quantiles, least))


def raise_to_bound(
    quantiles: np.ndarray, from_bounds: np.ndarray, bound: float, is_news: bool, saw_sky: bool
) -> np.ndarray:
    """Return index quantiles no lower than follows from a sky that allows `bound` or more.

    `from_bounds` is the forecast that takes readings at a set point for all that the sky allowed. If the
    bound `is_news`, no free reading says how much more it allows, so that is as for any sky so bright.
    """
    least = from_bounds
    if is_news:
        excluded = np.interp(bound, ANY_SKY, LEVELS)
        brighter = np.maximum(np.interp(excluded + (1 - excluded) * LEVELS, LEVELS, ANY_SKY), bound)
        least = np.maximum(from_bounds, brighter + np.minimum(from_bounds - bound, 0))
    return quantiles + np.maximum(least - quantiles, 0) * (_CAMERA_BOUND_WEIGHT if saw_sky else 1)


def cover(power: np.ndarray, level: float, highest: np.ndarray | float) -> None:
    """Lower the power quantiles up to `level`, in place, to `highest`, which is one value or [AHEAD_MIN]."""
    low = power[:, : LEVELS.searchsorted(level, "right")]
    np.minimum(low, np.reshape(highest, (-1, 1)), out=low)
