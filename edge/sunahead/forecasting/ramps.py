"""Ramp probabilities, from whole paths that agree with the published quantiles minute by minute."""

import numpy as np
from scipy.special import ndtr, ndtri

from sunahead.forecasting.message import Ramp
from sunahead.sampling.history import AHEAD_MIN, LEVELS

COPULA_PATHS = 256
# The correlation of each minute's normal score with the one before it. Fitted on the Stanford training
# days by benchmarks/fit_ramp_correlation.py.
FIRST_DECORRELATION, DECORRELATION_POWER = 0.3, 0.9


def step_correlation(first: float = FIRST_DECORRELATION, power: float = DECORRELATION_POWER) -> np.ndarray:
    """Return it for minutes 1 to AHEAD_MIN. It rises with the lead, as the paths' errors accumulate."""
    return np.concatenate([[0.0], 1 - first / np.arange(1, AHEAD_MIN) ** power])


def whole_paths(
    quantiles: np.ndarray,
    sampled: np.ndarray | None,
    rng: np.random.Generator,
    correlation: np.ndarray | None = None,
) -> np.ndarray:
    """Return paths [paths, minutes] whose spread at each minute is that of `quantiles` [minutes, LEVELS].

    The generator's paths `sampled` [futures, reach] lend their ranks, and so their timing (ensemble copula
    coupling: Schefzik et al. 2013, doi:10.1214/13-STS443). Without them, or past their reach, a Gaussian
    Markov chain does.
    """
    correlation = step_correlation() if correlation is None else correlation
    minutes = len(quantiles)
    scores = rng.standard_normal((minutes, COPULA_PATHS if sampled is None else len(sampled)))
    known = 1
    if sampled is not None:
        ranks = sampled.T[:minutes].argsort(axis=1, kind="stable").argsort(axis=1)
        known = len(ranks)
        scores[:known] = ndtri((ranks + 0.5) / len(sampled))
    for minute in range(known, minutes):
        kept = correlation[minute]
        scores[minute] = kept * scores[minute - 1] + np.sqrt(1 - kept**2) * scores[minute]
    pairs = zip(ndtr(scores), quantiles, strict=True)
    return np.array([np.interp(levels, LEVELS, values) for levels, values in pairs]).T


def ramp_within(paths: np.ndarray, present: float | None, minutes: int, threshold: float) -> Ramp:
    """Return the ramp statistics of power paths [paths, minutes ahead].

    Without a measured `present` power, each path is compared with its own first minute.
    """
    change = paths[:, :minutes] - (paths[:, :1] if present is None else present)
    drop, rise = np.maximum(-change.min(axis=1), 0), change.max(axis=1)
    drop_p95 = np.interp(0.95 * len(drop) - 0.5, np.arange(len(drop)), np.sort(drop))
    numbers = (threshold, (drop > threshold).mean(), (rise > threshold).mean(), drop_p95)
    return Ramp(minutes, *(round(float(number), 4) + 0.0 for number in numbers))
