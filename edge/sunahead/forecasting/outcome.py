"""All that a forecast has to say, before it is put into a message."""

from dataclasses import dataclass

import numpy as np

from sunahead.forecasting.flags import Flag
from sunahead.forecasting.readings import Minutes, last_known
from sunahead.sampling.history import NOW, Futures


@dataclass(frozen=True, eq=False)
class Outcome:
    """Powers are in the plant's unit and allow for its availability. At night there are no arrays."""

    mode: str
    label: str  # of the model
    present: float | None
    availability: float
    power: np.ndarray | None = None  # [AHEAD_MIN, LEVELS]
    paths: np.ndarray | None = None  # [paths, AHEAD_MIN], which have those quantiles
    futures: Futures | None = None
    flags: frozenset[Flag] = frozenset()
    error: str | None = None  # of the model


def at_night(minutes: Minutes, fresh_min: int, label: str) -> Outcome:
    is_measured, reported = (
        last_known(minutes.value) >= max(NOW - fresh_min, 0),
        last_known(minutes.availability),
    )
    availability = 1.0 if reported < 0 else float(minutes.availability[reported])
    return Outcome("night", label, 0.0 if is_measured else None, availability)
