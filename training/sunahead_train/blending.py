"""Fitting a bundle's blend weights and spread, on cases that its parts did not train on."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from sunahead.bundles.manifest import Blend
from sunahead.forecasting.blend import stack_sources, stretch
from sunahead.metrics import crps
from sunahead.sampling.history import AHEAD_MIN, LEVELS

# The fit is made at these minutes, each with its neighbours, and interpolated between them.
BANDS_MIN = {2: (1, 2, 3), 7: (5, 7, 10), 15: (12, 15, 20), 30: (25, 30, 35), 55: (45, 60)}
# A few days cannot tell close sources apart. Leaving equal weights altogether must gain about 2 %.
PULL_TO_EVEN = 0.03


def fit_blend(
    truth: np.ndarray,
    scale: np.ndarray,
    expert: np.ndarray,
    generator: np.ndarray | None = None,
    direct: np.ndarray | None = None,
) -> Blend:
    """Minimise the CRPS of the blend.

    `truth` (the index, NaN where unknown) and `scale` (clear-sky power, which turns an error of the
    index into one of power) are [cases, AHEAD_MIN]. The sources are as `blend_quantiles` takes them.
    """

    def stacked(rows: slice) -> np.ndarray:
        return stack_sources(
            expert[rows], *(None if part is None else part[rows] for part in (generator, direct))
        )

    fits, chunks = [], [slice(start, start + 512) for start in range(0, len(truth), 512)]
    for minutes in BANDS_MIN.values():
        columns = np.array(minutes) - 1
        sources = np.concatenate([stacked(rows)[:, :, columns] for rows in chunks])
        known = np.isfinite(truth[:, columns])
        fits.append(
            _fit_band(
                np.moveaxis(sources, 1, 0)[:, known], truth[:, columns][known], scale[:, columns][known]
            )
        )
    curves = [
        np.interp(np.arange(1, AHEAD_MIN + 1), list(BANDS_MIN), values) for values in np.transpose(fits)
    ]
    return Blend(
        **{name: tuple(curve.round(3)) for name, curve in zip(Blend.model_fields, curves, strict=True)}
    )


def _fit_band(sources: np.ndarray, truth: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return three weights and the spread, from sources [3, cases, LEVELS]."""
    present = ~np.isnan(sources[:, :, :1])
    sources = np.nan_to_num(sources)

    def score(parameters: np.ndarray) -> float:
        weights = softmax(parameters[:3])[:, None, None] * present
        mixed = (weights * sources).sum(0) / weights.sum(0)
        return float((crps(LEVELS, stretch(mixed, np.exp(parameters[3])), truth) * scale).sum())

    even = score(np.zeros(4)) + 1e-9

    def objective(parameters: np.ndarray) -> float:
        distance = np.sum((softmax(parameters[:3]) - 1 / 3) ** 2) + parameters[3] ** 2
        return score(parameters) / even + PULL_TO_EVEN * distance

    best = minimize(
        objective, np.zeros(4), bounds=[(-5, 5)] * 3 + [(-1, 1.5)], options={"eps": 1e-3, "ftol": 1e-5}
    ).x
    return np.array([*softmax(best[:3]), np.exp(best[3])])
