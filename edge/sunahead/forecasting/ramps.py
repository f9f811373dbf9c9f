"""Whole paths that agree with the published quantiles minute by minute, and the ramps in them."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from sunahead.forecasting.message import Ramp
from sunahead.metrics import interpolation_matrix
from sunahead.sampling.history import AHEAD_MIN, LEVELS

COPULA_PATHS = 256
# Drawing paths anew would be most of a forecast's cost, so each forecast takes one of so many kept draws.
COPULA_DRAWS = 64
# A path's error is a quick part, as clouds pass, and a slow part, as the sky changes its kind. These are the
# time each takes to fade, and the quick one's variance over the slow one's.
# They are chosen with benchmarks/fit_ramp_correlation.py.
QUICK_MIN, SLOW_MIN, QUICK_VARIANCE = 3.0, 60.0, 0.05
# Under broken cloud more of the error averages out within a block. Ramps score better without this.
BROKEN_QUICK_VARIANCE = 0.4


def error_correlation(quick_variance: float = QUICK_VARIANCE, slow_min: float = SLOW_MIN) -> np.ndarray:
    """Return the correlation [AHEAD_MIN, AHEAD_MIN] of the normal scores of a path's minutes.

    Each part is an Ornstein-Uhlenbeck process that starts from zero at the issue time, whose covariance
    between the leads s and t is exp(-|s - t| / T) - exp(-(s + t) / T).
    """
    lead = np.arange(1, AHEAD_MIN + 1)
    apart, together = np.abs(lead - lead[:, None]), lead + lead[:, None]
    quick, slow = (np.exp(-apart / fade) - np.exp(-together / fade) for fade in (QUICK_MIN, slow_min))
    covariance = quick_variance * quick + slow
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


_FACTOR = np.linalg.cholesky(error_correlation())


def noise_for(seed: int, issued_s: float) -> np.random.Generator:
    return np.random.default_rng([seed % 2**64, round(issued_s) % 2**64])


def copula_paths(quantiles: np.ndarray, draw: int, quick_variance: float = QUICK_VARIANCE) -> np.ndarray:
    """Return what `whole_paths` does without sampled paths, from one of the kept draws."""
    return (quantiles @ _even_levels(COPULA_PATHS)).take(_kept_places(draw % COPULA_DRAWS, quick_variance)).T


def whole_paths(
    quantiles: np.ndarray,
    sampled: np.ndarray | None,
    rng: np.random.Generator,
    correlation: np.ndarray | None = None,
    at_least: int = 1,
) -> np.ndarray:
    """Return paths [paths, minutes] whose spread at each minute is that of `quantiles` [minutes, LEVELS].

    The generator's paths `sampled` [futures, reach] lend their ranks, and so their timing (ensemble copula
    coupling: Schefzik et al. 2013, doi:10.1214/13-STS443), and are repeated to make `at_least` so many.
    Without them, past their reach, and among equal values, a Gaussian copula gives the ranks.
    """
    minutes = len(quantiles)
    factor = (_FACTOR if correlation is None else np.linalg.cholesky(correlation))[:minutes, :minutes]
    if sampled is None:
        scores = factor @ rng.standard_normal((minutes, COPULA_PATHS))
    else:
        scores = _scores_like(np.tile(sampled.T[:minutes], -(-at_least // len(sampled))), factor, rng)
    return (quantiles @ _even_levels(scores.shape[1])).take(_places(scores)).T


def _scores_like(sampled: np.ndarray, factor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return normal scores [minutes, paths] that are in the order of `sampled` [reach, paths] and go on."""
    reach, count = sampled.shape
    noise = rng.standard_normal((len(factor), count))
    ranks = np.lexsort(((factor @ noise)[:reach], sampled)).argsort(axis=1)
    # The noise that would have given these ranks, so that the copula carries on from them.
    noise[:reach] = np.linalg.solve(factor[:reach, :reach], ndtri((ranks + 0.5) / count))
    return factor @ noise


def _places(scores: np.ndarray) -> np.ndarray:
    """Return where each score stands when the rows are sorted and laid end to end."""
    return scores.argsort(axis=1).argsort(axis=1) + scores.shape[1] * np.arange(len(scores))[:, None]


@lru_cache(maxsize=2 * COPULA_DRAWS)
def _kept_places(draw: int, quick_variance: float) -> np.ndarray:
    noise = np.random.default_rng(draw).standard_normal((AHEAD_MIN, COPULA_PATHS))
    return _places(np.linalg.cholesky(error_correlation(quick_variance)) @ noise).astype(np.int16)


@lru_cache(maxsize=4)
def _even_levels(count: int) -> np.ndarray:
    return interpolation_matrix(LEVELS, (np.arange(count) + 0.5) / count)


def sample_quantile(values: np.ndarray, level: float) -> float:
    """Return a quantile of equally likely values, each of which stands in the middle of its share."""
    place = min(max(level * len(values) - 0.5, 0), len(values) - 1)
    pair = np.sort(values)[int(place) : int(place) + 2].tolist()
    return pair[0] + place % 1 * (pair[-1] - pair[0])


def ramp_within(paths: np.ndarray, present: float | None, minutes: int, threshold: float) -> Ramp:
    """Return the ramp statistics of power paths [paths, minutes ahead].

    Without a measured `present` power, each path is compared with its own first minute.
    """
    start, window = paths[:, 0] if present is None else present, paths[:, :minutes]
    drop, rise = start - window.min(axis=1), window.max(axis=1) - start
    down, up = (np.count_nonzero(change > threshold) / len(paths) for change in (drop, rise))
    numbers = (threshold, down, up, max(sample_quantile(drop, 0.95), 0))
    return Ramp(minutes, *(round(float(number), 4) + 0.0 for number in numbers))
