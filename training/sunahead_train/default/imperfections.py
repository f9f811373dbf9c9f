"""What bends a real plant's output away from the clear-sky curve, clouds aside.

A model that has seen only perfect plants reads every such bend as a cloud, and forecasts a clear day too low.
"""

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

SHADED_SHARE = 0.6  # of mornings, and of evenings
WARMING_MIN = 6.0  # a module's thermal time constant


def imperfection(
    output: np.ndarray, clear_sky: np.ndarray, sun_height: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return a factor for each of consecutive minutes. `output` and `clear_sky` are over the rating."""
    # Obstacles block the beam alone, so a cloud before the sun takes their shadow away.
    beam = ((output / np.maximum(clear_sky, 1e-3) - 0.35) / 0.55).clip(0, 1)
    shade = np.where(np.gradient(sun_height) > 0, _shade(sun_height, rng), _shade(sun_height, rng))
    heat = rng.normal(0.08, 0.12) * (0.6 - _lagged(output, WARMING_MIN))
    gusts_min = rng.uniform(4, 20)
    gusts = _lagged(np.r_[0, rng.standard_normal(len(output) - 1)], gusts_min) * np.sqrt(2 * gusts_min)
    return (1 - beam * shade) * (1 + heat) * (1 + rng.uniform(0, 0.007) * output * gusts)


def _shade(sun_height: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the share of the array that trees or other rows shade while the sun is low."""
    top, width = rng.uniform(0.1, 0.6), rng.uniform(0.03, 0.2)
    depth = rng.uniform(0, 0.35) * (rng.random() < SHADED_SHARE)
    return depth * expit(3 * (top - width - sun_height) / width)


def _lagged(series: np.ndarray, time_constant_min: float) -> np.ndarray:
    kept = np.exp(-1 / time_constant_min)
    return series[0] + lfilter([1 - kept], [1, -kept], series - series[0])
