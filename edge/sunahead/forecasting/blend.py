"""From a model's three sources to one set of quantiles.

Everything here is pure and takes any leading batch axes, because training fits the weights through it.
Values are clear-sky indices; the last two axes are minutes ahead and LEVELS.
"""

from functools import lru_cache

import numpy as np

from sunahead.bundles.manifest import Blend
from sunahead.metrics import interpolation_matrix
from sunahead.sampling.history import AHEAD_MIN, LEVELS
from sunahead.solar.plant import MAX_INDEX

MEDIAN = int(np.searchsorted(LEVELS, 0.5))
# Width of the smoothing over minutes, per minute of lead. The further ahead, the less sharply a cloud's
# arrival is known, so the more of the change from one minute to the next is sampling noise.
SMOOTHING_PER_MIN = 0.07
_ONES = (1.0,) * AHEAD_MIN
EVEN_BLEND = Blend(generator=_ONES, direct=_ONES, expert=_ONES, spread=_ONES)


def path_quantiles(paths: np.ndarray) -> np.ndarray:
    """Return the quantiles [..., reach, LEVELS] of sampled paths [..., futures, reach]."""
    futures, reach = paths.shape[-2:]
    ordered = np.sort(np.swapaxes(paths, -1, -2), axis=-1)
    return _smoothing(reach) @ (ordered @ interpolation_matrix((np.arange(futures) + 0.5) / futures, LEVELS))


def stack_sources(expert: np.ndarray, generator: np.ndarray | None, direct: np.ndarray | None) -> np.ndarray:
    """Return [..., 3, AHEAD_MIN, LEVELS] as generator, direct, expert; NaN where a source has no say."""
    sources = np.full((*expert.shape[:-2], 3, AHEAD_MIN, len(LEVELS)), np.nan)
    for number, source in enumerate((generator, direct, expert)):
        if source is not None:
            sources[..., number, : source.shape[-2], :] = np.sort(source, axis=-1)
    return sources


def source_shares(blend: Blend, sources: np.ndarray) -> np.ndarray:
    """Return the weights [..., 3, AHEAD_MIN], summing to one over the sources that are present."""
    weights = np.array([blend.generator, blend.direct, blend.expert]) * ~np.isnan(sources[..., 0])
    weights[..., 2, :] += weights.sum(axis=-2) == 0  # the expert speaks when nothing else does
    return weights / weights.sum(axis=-2, keepdims=True)


def blend_quantiles(
    blend: Blend, expert: np.ndarray, generator: np.ndarray | None = None, direct: np.ndarray | None = None
) -> np.ndarray:
    """Average the sources level by level and stretch the result about its median.

    `expert` is [..., AHEAD_MIN, LEVELS], as is the result. The others may stop at the model's reach.
    Averaging quantiles (Vincent's method) keeps the sources' sharpness, unlike mixing their samples.
    """
    sources = stack_sources(expert, generator, direct)
    mixed = np.nansum(source_shares(blend, sources)[..., None] * sources, axis=-3)
    return stretch(mixed, np.array(blend.spread)[:, None])


def stretch(quantiles: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Multiply each quantile's distance from the median by `factor`, within the range of the index."""
    median = quantiles[..., MEDIAN, None]
    return np.clip(median + factor * (quantiles - median), 0, MAX_INDEX)


@lru_cache(maxsize=4)
def _smoothing(reach: int) -> np.ndarray:
    lead = np.arange(1, reach + 1)
    kernel = np.exp(-0.5 * ((lead - lead[:, None]) / (SMOOTHING_PER_MIN * lead[:, None])) ** 2)
    kernel[kernel < 1e-6] = 0  # denormal numbers slow a matrix product down
    return kernel / kernel.sum(axis=1, keepdims=True)
