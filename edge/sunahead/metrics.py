"""Scores on plain arrays.

`quantiles` is [..., levels] and `truth` is [...]. Each function returns one score for each case, in the
unit of its inputs, so that the caller decides what to average over.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

# Where CRPS samples the quantile function: the midpoints of 100 equal slices of probability.
CRPS_LEVELS = (np.arange(100) + 0.5) / 100
MAX_ZENITH_DEG = 80.0  # with a lower sun there is little power, and no case is scored
MAX_PERSISTED_INDEX = 1.6  # cloud edges lift output this far; more is the clear-sky model's error
CLEAR_SKY_FLOOR = 0.05  # of the rating; keeps the reference's ratio tame at low sun


def interpolation_matrix(levels: ArrayLike, wanted: ArrayLike) -> np.ndarray:
    """Return M such that `quantiles @ M` holds the `wanted` levels: linear between levels, flat beyond."""
    return _interpolation_matrix(np.asarray(levels, float).tobytes(), np.asarray(wanted, float).tobytes())


@lru_cache(maxsize=32)
def _interpolation_matrix(levels: bytes, wanted: bytes) -> np.ndarray:
    known = np.frombuffer(levels)
    matrix = np.array([np.interp(np.frombuffer(wanted), known, row) for row in np.eye(len(known))])
    matrix.flags.writeable = False
    return matrix


def crps(levels: ArrayLike, quantiles: ArrayLike, truth: ArrayLike) -> np.ndarray:
    """Return the continuous ranked probability score: twice the pinball loss, averaged over all levels.

    Laio and Tamea (2007), doi:10.5194/hess-11-1267-2007. This form needs no special case for ties or for
    a truth outside the forecast's range, and equals the absolute error for a forecast without spread.
    """
    error = np.asarray(truth)[..., None] - np.asarray(quantiles) @ interpolation_matrix(levels, CRPS_LEVELS)
    return 2 * np.maximum(CRPS_LEVELS * error, (CRPS_LEVELS - 1) * error).mean(axis=-1)


def interval(levels: ArrayLike, quantiles: ArrayLike, share: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
    """Return the low and high ends of the central interval meant to hold `share` of the outcomes."""
    # Rounded so that 0.05 is the published level exactly, and a truth equal to that quantile is inside.
    wanted = np.round([(1 - share) / 2, (1 + share) / 2], 9)
    ends = np.asarray(quantiles) @ interpolation_matrix(levels, wanted)
    return ends[..., 0], ends[..., 1]


def covered(levels: ArrayLike, quantiles: ArrayLike, truth: ArrayLike, share: float = 0.9) -> np.ndarray:
    """Return whether the central interval, ends included, holds the truth."""
    low, high = interval(levels, quantiles, share)
    return (low <= np.asarray(truth)) & (np.asarray(truth) <= high)


def winkler(levels: ArrayLike, quantiles: ArrayLike, truth: ArrayLike, share: float = 0.9) -> np.ndarray:
    """Return the interval's width plus 2 / (1 - share) times the distance by which it misses.

    Gneiting and Raftery (2007), doi:10.1198/016214506000001437, equation 43.
    """
    low, high = interval(levels, quantiles, share)
    outside = np.maximum(low - np.asarray(truth), 0) + np.maximum(np.asarray(truth) - high, 0)
    return high - low + 2 / (1 - share) * outside


def negative_log_likelihood(
    levels: ArrayLike, quantiles: ArrayLike, truth: ArrayLike, highest: float, resolution: float
) -> np.ndarray:
    """Return -ln of the forecast's mean density in a bin `resolution` wide around the truth.

    The distribution function runs straight from 0 through the quantiles to `highest`, so that any truth in
    that range has some density. The bin keeps the density finite where quantiles are equal.
    """
    quantiles = np.asarray(quantiles, float)
    knots = np.insert(quantiles, [0, quantiles.shape[-1]], [0, highest], axis=-1)
    shares, widths = np.diff(levels, prepend=0, append=1), np.maximum(np.diff(knots), 1e-9 * resolution)
    low, high = (
        np.clip((np.asarray(truth)[..., None] + side * resolution - knots[..., :-1]) / widths, 0, 1) @ shares
        for side in (-0.5, 0.5)
    )
    return -np.log((high - low) / resolution)


def smart_persistence(
    latest: ArrayLike, clear_now: ArrayLike, clear_then: ArrayLike, rating: float
) -> np.ndarray:
    """Return the reference forecast: the latest power keeps its ratio to clear-sky power."""
    floor = CLEAR_SKY_FLOOR * rating
    ratio = np.clip(np.asarray(latest) / np.maximum(clear_now, floor), 0, MAX_PERSISTED_INDEX)
    return ratio * np.maximum(clear_then, floor)


def skill(score: float, reference_score: float) -> float:
    """Return 1 for a perfect forecast and 0 for one as good as the reference; NaN if that is perfect."""
    return 1 - score / reference_score if reference_score > 0 else float("nan")


def precision_and_recall(warned: ArrayLike, happened: ArrayLike) -> tuple[float, float]:
    """Return the share of warnings that came true and of events that were warned of; NaN if none."""
    hits = np.count_nonzero(np.logical_and(warned, happened))
    warnings, events = np.count_nonzero(warned), np.count_nonzero(happened)
    return hits / warnings if warnings else float("nan"), hits / events if events else float("nan")
