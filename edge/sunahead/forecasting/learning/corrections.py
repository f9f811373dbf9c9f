"""Corrections to a model's own calibration: its blend weights, its centre and the length of its tails."""

import math

import numpy as np

from sunahead.bundles.manifest import Blend
from sunahead.forecasting.blend import MEDIAN, stretch
from sunahead.forecasting.learning.state import HORIZONS_MIN, Corrections
from sunahead.metrics import interpolation_matrix
from sunahead.sampling.history import AHEAD_MIN, LEVELS

MISS_RATE = 0.05  # on each side of the 90 % interval
INTERVAL = np.searchsorted(LEVELS, [MISS_RATE, 0.95])
CALM_LEAD_MIN, CALM_WIDTH = 15, 0.2
# Steps in the logarithm for each scored case. Feedback comes later at long horizons, and would overshoot.
# Larger steps chase single clouds, which costs CRPS.
TAIL_STEPS = 0.025 / np.sqrt(np.maximum(HORIZONS_MIN, 5) / 5)
TAIL_RANGE = (-0.7, 2.0)
WEIGHT_STEP, WEIGHT_RANGE, WEIGHT_DECAY = 0.02, 1.5, 2e-4
# A cloud takes minutes to cross a wide plant, so a change there tends to go on. By this lead it has ended.
MOMENTUM_REACH_MIN = 5
MOMENTUM_STEP = 0.01
TYPICAL_CHANGE = 0.1  # of the index in a minute under broken cloud; smaller changes teach less
# The correction acts in full on the 5 % and 95 % levels and hardly on the middle, which carries the CRPS.
_TAIL_SHARE = np.minimum(np.abs(LEVELS - 0.5) / (0.5 - MISS_RATE), 1) ** 8
_TAIL_SHARES = _TAIL_SHARE * np.array([LEVELS < 0.5, LEVELS > 0.5])  # [low and high, LEVELS]
_EVERY_MINUTE = interpolation_matrix(HORIZONS_MIN, np.arange(1, AHEAD_MIN + 1))


def situation(mode: str, expert: np.ndarray) -> str:
    """Name the corrections that apply. Weeks of clear sky must not shorten the first cloudy day's tails."""
    low, high = expert[CALM_LEAD_MIN - 1, INTERVAL]
    return f"{mode}, {'calm' if high - low < CALM_WIDTH else 'variable'}"


def reweigh(blend: Blend, corrections: Corrections) -> Blend:
    """Return `blend` with the learned factors on its weights. A source without weight stays without."""
    factors = np.exp(np.array(corrections.weights).T @ _EVERY_MINUTE)
    weights = factors * [blend.generator, blend.direct, blend.expert]
    return blend.model_copy(update=dict(zip(("generator", "direct", "expert"), weights, strict=True)))


def adjust_tails(quantiles: np.ndarray, corrections: Corrections) -> np.ndarray:
    """Return index quantiles [AHEAD_MIN, LEVELS] with each tail stretched by its learned factor."""
    logarithms = _EVERY_MINUTE.T @ np.array(corrections.tails)
    stretched = stretch(quantiles, np.exp(logarithms @ _TAIL_SHARES))
    stretched.sort()
    return stretched


def learn_tails(corrections: Corrections, horizon: int, missed_low: bool, missed_high: bool) -> None:
    """Lengthen a tail after a miss and shorten it a little after a hit, so that misses settle at MISS_RATE.

    This is adaptive conformal inference (Gibbs and Candes 2021, arXiv:2106.00170) on a scale factor.
    """
    step, (shortest, longest), (low, high) = (
        float(TAIL_STEPS[horizon]),
        TAIL_RANGE,
        corrections.tails[horizon],
    )
    corrections.tails[horizon] = (
        min(max(low + step * (bool(missed_low) - MISS_RATE), shortest), longest),
        min(max(high + step * (bool(missed_high) - MISS_RATE), shortest), longest),
    )


def momentum_terms(past: np.ndarray, quantiles: np.ndarray) -> np.ndarray | None:
    """Return [AHEAD_MIN, 3]: the change that the model expects, and the last two that were measured.

    None unless the `past` index is known in each of its last three minutes.
    """
    earlier, before, latest = past[-3:].tolist()
    if math.isnan(earlier + before + latest):
        return None
    terms = np.empty((AHEAD_MIN, 3))
    terms[:, 0], terms[:, 1], terms[:, 2] = quantiles[:, MEDIAN] - latest, latest - before, before - earlier
    return terms


def shift_centre(quantiles: np.ndarray, terms: np.ndarray, corrections: Corrections) -> np.ndarray:
    """Return index quantiles [AHEAD_MIN, LEVELS] moved by the learned mix of `momentum_terms`."""
    return quantiles + (terms * (_EVERY_MINUTE.T @ np.array(corrections.momentum))).sum(axis=1, keepdims=True)


def learn_momentum(corrections: Corrections, horizon: int, terms: list[float], error: float) -> None:
    """Take one step of normalised least mean squares. `error` is the true index less the forecast's mean."""
    step = MOMENTUM_STEP * error / (TYPICAL_CHANGE**2 + sum(term**2 for term in terms))
    pairs = zip(corrections.momentum[horizon], terms, strict=True)
    expected, last, earlier = (min(max(weight + step * term, -1), 1) for weight, term in pairs)
    corrections.momentum[horizon] = expected, last, earlier


def learn_weights(
    corrections: Corrections, horizon: int, sources: np.ndarray, shares: np.ndarray, truth: float
) -> None:
    """Take one step down the pinball loss of the blend of `sources` [3, LEVELS], in clear-sky indices."""
    mixed = shares @ sources
    gradient = shares * ((sources - mixed) @ ((mixed > truth) - LEVELS)) / len(LEVELS)
    # Dividing by a typical loss under broken cloud makes the step a pure number.
    weights = (1 - WEIGHT_DECAY) * np.array(corrections.weights[horizon]) - WEIGHT_STEP * gradient / 0.05
    corrections.weights[horizon] = tuple(np.clip(weights, -WEIGHT_RANGE, WEIGHT_RANGE).tolist())
