"""A distribution from a few point forecasts: a histogram prior mixed with one Gaussian around each."""

import numpy as np
from scipy.special import ndtr

from sunahead.sampling.frames.settings import Mixture
from sunahead.sampling.history import LEVELS
from sunahead.solar.plant import MAX_INDEX

_GRID = np.linspace(0, MAX_INDEX, 401)


def mixture_quantiles(mixture: Mixture, members: np.ndarray) -> np.ndarray:
    """Return [leads, LEVELS] for clear-sky indices [members, leads]. Mass past either end stays at it."""
    edges = np.linspace(0, MAX_INDEX, len(mixture.histogram) + 1)
    prior = np.interp(_GRID, edges, np.cumsum([0, *mixture.histogram]))
    quantiles = []
    for centres, weight, sigma in zip(members.T, mixture.prior_weights, mixture.sigmas, strict=True):
        gaussians = ndtr((_GRID[:, None] - centres) / sigma).mean(1)
        quantiles.append(np.interp(LEVELS, weight * prior + (1 - weight) * gaussians, _GRID))
    return np.array(quantiles)
