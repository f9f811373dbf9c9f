"""Fitting the mixture of a histogram prior and Gaussians by maximum likelihood."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize

from sunahead.solar.plant import MAX_INDEX

BINS = 40
WEIGHT_BOUNDS, SIGMA_BOUNDS = (0.001, 0.999), (0.005, 1.0)


def index_histogram(indices: Iterable[np.ndarray]) -> np.ndarray:
    """Return the share of clear-sky indices in each bin. None is zero, so that no truth is impossible."""
    counts = np.full(BINS, 0.01)
    for index in indices:
        counts += np.histogram(index, BINS, (0, MAX_INDEX))[0]
    return counts / counts.sum()


def fit_gaussians(histogram: np.ndarray, members: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Return the prior's weight and the Gaussians' width that make `truth` [cases] most likely.

    `members` is [cases, members]. This is equation 5.1 of "Latent Diffusion for Generative Solar Nowcasting".
    """
    known = np.isfinite(truth)
    if not known.any():
        return WEIGHT_BOUNDS[1], SIGMA_BOUNDS[1]
    bins = np.minimum((truth[known] * BINS / MAX_INDEX).astype(int), BINS - 1)
    prior, squares = histogram[bins] * BINS / MAX_INDEX, (members[known] - truth[known, None]) ** 2

    def surprise(guess: np.ndarray) -> float:
        weight, sigma = guess[0], np.exp(guess[1])
        gaussians = np.exp(-squares / (2 * sigma**2)).mean(1) / (sigma * np.sqrt(2 * np.pi))
        return -np.log(weight * prior + (1 - weight) * gaussians).mean()

    # Clear and broken skies each give the likelihood a peak, so start near both.
    bounds = [WEIGHT_BOUNDS, np.log(SIGMA_BOUNDS)]
    fits = [minimize(surprise, [0.2, np.log(sigma)], bounds=bounds) for sigma in (0.02, 0.2)]
    weight, log_sigma = min(fits, key=lambda fit: fit.fun).x
    return float(weight), float(np.exp(log_sigma))
