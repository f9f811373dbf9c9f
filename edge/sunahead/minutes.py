"""From readings at any rate to one value a minute."""

import numpy as np
from numpy.typing import ArrayLike


def minute_means(times_s: ArrayLike, values: ArrayLike, ends_s: ArrayLike) -> np.ndarray:
    """Return, for each time T in `ends_s` (any shape), the mean of the readings in (T - 60 s, T].

    `times_s` must be sorted. A minute without a reading gives NaN. Each mean is summed from its own
    readings, so that no other reading changes it by so much as a rounding error.
    """
    times_s, ends_s = np.asarray(times_s, float), np.asarray(ends_s, float)
    first = np.searchsorted(times_s, ends_s.ravel() - 60, "right")
    counts = np.searchsorted(times_s, ends_s.ravel(), "right") - first
    minute = np.repeat(np.arange(counts.size), counts)
    reading = np.arange(minute.size) + (first + counts - np.cumsum(counts))[minute]
    sums = np.bincount(minute, np.asarray(values)[reading], counts.size)
    return (sums / np.where(counts > 0, counts, np.nan)).reshape(ends_s.shape)
