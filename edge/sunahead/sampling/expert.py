"""The history expert: quantiles from the meter alone, or from the sun alone when that is lost too."""

import numpy as np

from sunahead.backends.interface import Backend
from sunahead.sampling.history import PAST_MIN, History
from sunahead.solar.plant import INDEX_OFFSET, MAX_INDEX

# Stands in for the latest index when there is none. The graphs can tell from `known`.
UNKNOWN_INDEX = 0.8


def meter_inputs(index: np.ndarray, clear_sky: np.ndarray, sun_height: np.ndarray) -> dict[str, np.ndarray]:
    """Return the graph inputs for a batch of the same fields of History.

    The past goes in as differences from the latest reading, which keeps a clear day's thousandths
    exact in half precision. A gap holds the reading before it, or at the very start the one after.
    """
    known = np.isfinite(index)
    sources = np.maximum.accumulate(np.where(known, np.arange(PAST_MIN), known.argmax(1)[:, None]), 1)
    filled = np.nan_to_num(np.take_along_axis(index, sources, 1), nan=UNKNOWN_INDEX)
    inputs = {
        "latest": filled[:, -1:],
        "past": filled - filled[:, -1:],
        "known": known,
        "clear_sky": clear_sky,
        "sun_height": sun_height,
    }
    return {name: np.ascontiguousarray(value, np.float32) for name, value in inputs.items()}


def history_inputs(history: History) -> dict[str, np.ndarray]:
    inputs = meter_inputs(history.index[None], history.clear_sky[None], history.sun[None, :, 2])
    unclipped = history.clear_sky if history.unclipped is None else history.unclipped
    return inputs | {"headroom": headroom(unclipped, history.ceiling)[None].astype(np.float32)}


def headroom(unclipped: np.ndarray, ceiling: float) -> np.ndarray:
    """Return the logarithm of clear-sky power over the AC limit. Above zero, thin cloud costs nothing."""
    return np.log(((unclipped + INDEX_OFFSET) / (ceiling + INDEX_OFFSET)).clip(1 / MAX_INDEX, MAX_INDEX))


def expert_quantiles(backend: Backend, history: History) -> np.ndarray:
    """Return the clear-sky index as [AHEAD_MIN, LEVELS]."""
    return np.sort(backend.fetch(backend.run("expert", history_inputs(history))["quantiles"])[0])
