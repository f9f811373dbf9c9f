"""What can be said from one reading alone, without a model.

The table holds quantiles of the change in the clear-sky index, as measured at Stanford (the training days),
Brookhaven and Lyngby by benchmarks/fit_index_change.py.
"""

import numpy as np
from scipy.special import ndtri

from sunahead.metrics import interpolation_matrix
from sunahead.sampling.history import AHEAD_MIN, LEVELS, PAST_MIN
from sunahead.solar.plant import MAX_INDEX

INDICES = (0.1, 0.35, 0.7, 1.0, 1.25)
LEADS_MIN = (1, 5, 20, 120)
TABLE_LEVELS = (0.01, 0.05, 0.15, 0.5, 0.85, 0.95, 0.99)
_CHANGE = np.array(  # [INDICES, LEADS_MIN, TABLE_LEVELS]
    [
        [
            [-0.028, -0.017, -0.008, 0.0, 0.01, 0.021, 0.04],
            [-0.062, -0.039, -0.018, 0.004, 0.04, 0.08, 0.27],
            [-0.093, -0.056, -0.025, 0.021, 0.113, 0.224, 0.635],
            [-0.09, -0.053, -0.014, 0.069, 0.247, 0.523, 1.008],
        ],
        [
            [-0.069, -0.034, -0.016, 0.0, 0.021, 0.06, 0.492],
            [-0.141, -0.089, -0.045, 0.004, 0.093, 0.37, 0.832],
            [-0.211, -0.141, -0.08, 0.019, 0.218, 0.676, 0.915],
            [-0.284, -0.196, -0.107, 0.048, 0.539, 0.762, 0.958],
        ],
        [
            [-0.327, -0.172, -0.07, -0.001, 0.106, 0.286, 0.498],
            [-0.391, -0.267, -0.151, -0.007, 0.214, 0.447, 0.636],
            [-0.496, -0.354, -0.237, -0.044, 0.282, 0.455, 0.613],
            [-0.552, -0.459, -0.362, -0.099, 0.328, 0.462, 0.59],
        ],
        [
            [-0.364, -0.055, -0.006, 0.0, 0.005, 0.028, 0.132],
            [-0.591, -0.186, -0.015, 0.0, 0.01, 0.05, 0.167],
            [-0.677, -0.384, -0.034, -0.001, 0.02, 0.068, 0.191],
            [-0.742, -0.574, -0.178, -0.007, 0.054, 0.101, 0.2],
        ],
        [
            [-0.815, -0.479, -0.099, -0.003, 0.013, 0.047, 0.136],
            [-0.968, -0.825, -0.572, -0.02, 0.011, 0.058, 0.148],
            [-1.039, -0.925, -0.729, -0.085, 0.004, 0.05, 0.173],
            [-1.058, -0.952, -0.82, -0.216, -0.071, 0.006, 0.571],
        ],
    ]
)
_OVER_LEADS = interpolation_matrix(np.log(LEADS_MIN), np.log(np.arange(1, PAST_MIN + AHEAD_MIN + 1))).T
_CHANGE_EACH_MINUTE = _OVER_LEADS @ _CHANGE @ interpolation_matrix(ndtri(TABLE_LEVELS), ndtri(LEVELS))


def quantiles_after(index: float, age_min: int) -> np.ndarray:
    """Return the index [AHEAD_MIN, LEVELS] that follows a reading of `index` taken `age_min` ago."""
    place = float(np.interp(index, INDICES, range(len(INDICES))))
    below, age_min = min(int(place), len(INDICES) - 2), min(age_min, PAST_MIN)
    low, high = _CHANGE_EACH_MINUTE[below : below + 2, age_min : age_min + AHEAD_MIN]
    return np.clip(index + low + (place - below) * (high - low), 0, MAX_INDEX)
