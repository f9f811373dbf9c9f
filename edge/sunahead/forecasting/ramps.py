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
    at_least: int = 1,
) -> np.ndarray:
    """Return paths [paths, minutes] whose spread at each minute is that of `quantiles` [minutes, LEVELS].

    The generator's paths `sampled` [futures, reach] lend their ranks, and so their timing (ensemble copula
    coupling: Schefzik et al. 2013, doi:10.1214/13-STS443), and are repeated to make `at_least` so many.
    Without them, past their reach, and among equal values, a Markov chain gives the ranks.
    """
    if sampled is None and correlation is None:
        places = _kept_places(int(rng.integers(COPULA_DRAWS)))[: len(quantiles)]
    else:
        if sampled is not None:
            sampled = np.tile(sampled, (-(-at_least // len(sampled)), 1))
        places = _places(_scores(len(quantiles), sampled, rng, correlation))
    return (quantiles @ _even_levels(places.shape[1])).take(places).T


def _scores(
    minutes: int, sampled: np.ndarray | None, rng: np.random.Generator, correlation: np.ndarray | None
) -> np.ndarray:
    """Return normal scores [minutes, paths]."""
    correlation = step_correlation() if correlation is None else correlation
    noise = rng.standard_normal((minutes, COPULA_PATHS if sampled is None else len(sampled)))
    scores = _chain(noise.copy(), noise, correlation, 1)
    if sampled is None:
        return scores
    reach = min(sampled.shape[1], minutes)
    ranks = np.lexsort((scores[:reach], sampled.T[:reach])).argsort(axis=1)
    scores[:reach] = ndtri((ranks + 0.5) / len(sampled))
    return _chain(scores, rng.standard_normal(noise.shape), correlation, reach)


def _chain(scores: np.ndarray, noise: np.ndarray, correlation: np.ndarray, first: int) -> np.ndarray:
    for minute in range(first, len(scores)):
        kept = correlation[minute]
        scores[minute] = kept * scores[minute - 1] + np.sqrt(1 - kept**2) * noise[minute]
    return scores


def _places(scores: np.ndarray) -> np.ndarray:
    """Return where each score stands when the rows are sorted and laid end to end."""
    return scores.argsort(axis=1).argsort(axis=1) + scores.shape[1] * np.arange(len(scores))[:, None]


@lru_cache(maxsize=COPULA_DRAWS)
def _kept_places(draw: int) -> np.ndarray:
    return _places(_scores(AHEAD_MIN, None, np.random.default_rng(draw), None)).astype(np.int16)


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
