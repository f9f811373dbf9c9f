"""Labelling frames with the power at their moment, and finding the shift at which the two agree best."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sunahead.errors import SunaheadError
from sunahead.imaging.grid import GRID_DIRECTIONS
from sunahead.sampling.frames.inputs import nearest
from sunahead_train.data.day import Day
from sunahead_train.presets.published.cases import Cases

SHIFTS_S = np.arange(-120, 121, 10)
SEARCH_FRAMES, SEARCH_FOLDS = 5000, 5
RING_EDGES_DEG = (4, 8, 14, 25, 50)
RIDGE = 0.01


def frame_rows(day: Day) -> np.ndarray:
    """Return the row of the minute nearest to each frame."""
    return nearest(day.times_s, day.frame_times_s)


def index_at_frames(day: Day, numbers: ArrayLike, shift_s: ArrayLike = 0) -> np.ndarray:
    """Interpolate the index at some frames, after adding `shift_s` to the measurements' times."""
    return day.index_at(day.frame_times_s[np.asarray(numbers)] - shift_s)


def labelled_frames(day: Day) -> np.ndarray:
    numbers = np.flatnonzero(np.isin(frame_rows(day), day.cases(camera=False, meter=False)))
    return numbers[np.isfinite(index_at_frames(day, numbers))]


def search_time_shift(days: Sequence[Day]) -> float:
    """Return the shift at which a ridge regression on the colours around the sun cross-validates best."""
    cases = list(Cases(days, labelled_frames).spread(SEARCH_FRAMES))
    truth = np.array([index_at_frames(case.day, case.number, SHIFTS_S) for case in cases]).reshape(
        -1, len(SHIFTS_S)
    )
    usable = np.isfinite(truth).all(1)
    skies, truth = (
        [case.day.sky(case.number) for case, kept in zip(cases, usable, strict=True) if kept],
        truth[usable],
    )
    folds = np.array([sky.time_s // 3600 % SEARCH_FOLDS for sky in skies])  # whole hours stay together
    if len(set(folds)) < 2 or truth.std() < 0.01:
        raise SunaheadError(
            "The time-shift search needs some hours of frames and power under changing cloud. Add such days, "
            "or set regressor.search_time_shift=false."
        )
    colours = np.array([_ring_colours(sky.rgb, sky.sun) for sky in skies])
    features = np.hstack([colours, colours**2])
    features = (features - features.mean(0)) / (features.std(0) + 1e-9)
    truth, unexplained = (truth - truth.mean(0)) / truth.std(0), np.zeros(len(SHIFTS_S))
    for fold in set(folds):
        x, y = features[folds != fold], truth[folds != fold]
        weights = np.linalg.solve(x.T @ x + RIDGE * len(x) * np.eye(x.shape[1]), x.T @ y)
        unexplained += np.square(features[folds == fold] @ weights - truth[folds == fold]).sum(0)
    return float(SHIFTS_S[unexplained.argmin()])


def _ring_colours(rgb: np.ndarray, sun: np.ndarray) -> np.ndarray:
    angles_deg = np.degrees(np.arccos(np.clip(GRID_DIRECTIONS @ sun, -1, 1))).ravel()
    rings, count = np.searchsorted(RING_EDGES_DEG, angles_deg), len(RING_EDGES_DEG) + 1
    sums = [np.bincount(rings, colour, count) for colour in rgb.reshape(-1, 3).T]
    return (sums / np.maximum(np.bincount(rings, minlength=count), 1)).ravel() / 255
