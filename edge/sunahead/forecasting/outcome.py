"""All that a forecast has to say, before it is put into a message."""

from dataclasses import dataclass

import numpy as np

from sunahead.forecasting.flags import Flag
from sunahead.forecasting.readings import Minutes, last_known
from sunahead.sampling.history import NOW, Futures


@dataclass(frozen=True, eq=False)
class Outcome:
    """Powers are in the plant's unit and allow for its availability. At night there are no quantiles."""

    mode: str
    label: str  # of the model
    present: float | None
    availability: float
    power: np.ndarray | None = None  # [AHEAD_MIN, LEVELS]
    futures: Futures | None = None
    flags: frozenset[Flag] = frozenset()
    error: str | None = None  # of the model
    is_doubtful: bool = False  # whether the plant can give more than it does


@dataclass(frozen=True, eq=False)
class Draft:
    """All that a Composer needs. It is small and can be pickled, so another process can write the message."""

    sequence: int
    issued_s: float
    seed: int
    mode: str
    flags: tuple[str, ...]
    label: str
    present: float | None
    availability: float
    limit: float  # of the whole plant, as given or learned
    clear_sky: np.ndarray  # [AHEAD_MIN] of the available plant
    measured: np.ndarray  # [AHEAD_MIN] the past minutes' mean readings; NaN if unknown
    power: np.ndarray | None  # [AHEAD_MIN, LEVELS]; None at night
    sampled: np.ndarray | None  # [futures, reach] the generator's paths, which lend their ranks
    is_doubtful: bool = False  # whether the plant can give more than it does


def at_night(minutes: Minutes, fresh_min: int, label: str) -> Outcome:
    is_measured, reported = (
        last_known(minutes.value) >= max(NOW - fresh_min, 0),
        last_known(minutes.availability),
    )
    availability = 1.0 if reported < 0 else float(minutes.availability[reported])
    return Outcome("night", label, 0.0 if is_measured else None, availability)
