"""What real frames teach the network that sees, although nobody knows their opacity.

A frame and its copy through other optics must give the same answer. Where there is a meter, it tells the
light that comes through at the sun, and on a day without a single dip the whole sky is taken to be clear.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sunahead.sampling.fields.see import view_of
from sunahead.solar.footprint import footprint_m
from sunahead_train.data.array_file import Arrays
from sunahead_train.data.day import Day
from sunahead_train.default.optics import Optics

STORED_STEPS = 25  # features lie within -5 and 5, and are kept as int8
RUN_FRAMES, KEPT_FRAMES = 16, 4  # in a row, and of those
LOWEST_SUN = 0.25  # lower down, a plant's own shade looks like cloud to the meter
CLOCK_DOUBT_S = np.arange(-120, 121, 60)
STEADY_INDEX = 0.15  # a reading counts half if the index ranged this far within the doubt about the clocks
CLEAR_STEP, CLEAR_INDEX = 0.015, 0.8  # all but a hundredth of a clear day's minutes stay within these
NEAR_M = 300  # further from the camera, a plant lies under other clouds than the ones before the sun


def stored(features: np.ndarray) -> np.ndarray:
    return np.rint(features * STORED_STEPS).astype(np.int8)


def real_examples(days: Sequence[Day], count: int, rng: np.random.Generator) -> Arrays:
    """Return `pairs` [count, 2, FEATURES, px, px], and `meter` [count, 3] as `_meter_labels` gives it."""
    pairs, labels = [], []
    for number in rng.integers(len(days), size=-(-count // KEPT_FRAMES)):
        day, optics, view, altered = days[number], Optics.draw(rng).unobstructed(), None, None
        frames = np.arange(rng.integers(len(day.frames)), len(day.frames), rng.integers(1, 3))[:RUN_FRAMES]
        kept = rng.permutation(frames)[:KEPT_FRAMES]
        for frame in frames[frames <= kept.max()]:
            sky = day.sky(frame)
            view, altered = view_of(sky, view), view_of(replace(sky, rgb=optics.show(sky, 1)[0]), altered)
            if frame in kept:
                pairs.append([stored(view.features), stored(altered.features)])
                labels.append(_meter_labels(day, sky.time_s, sky.sun[2]))
    return {"pairs": np.array(pairs), "meter": np.array(labels, np.float32)}


def _meter_labels(day: Day, time_s: float, sun_height: float) -> tuple[float, float, bool]:
    """Return the index at that time, how far it may be trusted, and whether the day was clear."""
    around = day.index_at(time_s + CLOCK_DOUBT_S)
    if sun_height < LOWEST_SUN or np.isnan(around).any():
        return 0, 0, False
    is_clipped = day.clear_sky.max() >= day.ceiling
    is_telling = not is_clipped and np.abs(footprint_m(day.site)).max() < NEAR_M
    index = day.index[(day.sun[:, 2] > LOWEST_SUN) & np.isfinite(day.index)]
    is_clear = (
        np.quantile(np.abs(np.diff(index)), 0.99) < CLEAR_STEP and np.quantile(index, 0.01) > CLEAR_INDEX
    )
    trust = is_telling / (1 + (np.ptp(around) / STEADY_INDEX) ** 2)
    return around[len(around) // 2], trust, is_telling and is_clear
