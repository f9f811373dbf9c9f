"""Training cases: the device's own inputs, computed once and held in flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sunahead.sampling.expert import meter_inputs
from sunahead.sampling.first_release.sun_views import (
    INPUT_SHAPES,
    SECTORS,
    SKY_LEADS_MIN,
    ring_picture,
    sun_view,
    view_inputs,
)
from sunahead.sampling.history import AHEAD_MIN, MINUTES, PAST_MIN
from sunahead_train.data.day import Day

Arrays = dict[str, np.ndarray]


def day_arrays(day: Day, camera: bool, every_min: int = 1) -> Arrays:
    """Return one day's series, and its cases as rows of them."""
    rows = day.cases(camera=camera, meter=False)[::every_min]
    series = np.stack([day.index, day.clear_sky, day.sun[:, 2]], 1).astype(np.float32)
    if not camera:
        return {"series": series, "row": rows}
    views, sectors = [], []
    for row in rows:
        history = day.history(row)
        views.append(view_inputs(history))
        sectors.append(sun_view(history.skies).upwind_sector)
    # A frame stands for a lead time if it is within a minute and a half, or a fifth of the lead, of it.
    leads_s = 60 * np.array(SKY_LEADS_MIN)
    misses_s = np.abs(day.frame_times_s - (day.times_s[rows, None] + leads_s)[..., None])
    misses_s[np.broadcast_to((day.frame_times_s <= day.times_s[rows, None])[:, None], misses_s.shape)] = (
        np.inf
    )
    pictures = [ring_picture(day.sky(number)) for number in range(len(day.frame_times_s))]
    return {
        "series": series,
        "row": rows,
        "pictures": (np.array(pictures) * 255).round().clip(0, 255).astype(np.uint8),
        "frame": np.searchsorted(day.frame_times_s, day.times_s[rows], "right") - 1,
        "future_frames": misses_s.argmin(2),
        "future_seen": misses_s.min(2) <= np.maximum(90, leads_s / 5),
        "sector": np.array(sectors, int),
        **{
            name: np.array([view[name] for view in views], np.float16).reshape(-1, *INPUT_SHAPES[name])
            for name in ("rings", "cone", "motion")
        },
    }


@dataclass(frozen=True, eq=False)
class Cases:
    arrays: Arrays
    simulated: bool

    @classmethod
    def join(cls, days: Sequence[Arrays], simulated: bool) -> "Cases":
        arrays = {name: np.concatenate([day[name] for day in days]) for name in days[0]}
        arrays["day"] = np.repeat(np.arange(len(days)), [len(day["row"]) for day in days])
        for pointer, target in (("row", "series"), ("frame", "pictures"), ("future_frames", "pictures")):
            if pointer in arrays:
                starts = np.cumsum([0, *(len(day[target]) for day in days)])
                arrays[pointer] = (arrays[pointer].T + starts[arrays["day"]]).T
        return cls(arrays, simulated)

    def __len__(self) -> int:
        return len(self.arrays["row"])

    def take(self, numbers: np.ndarray, hidden: np.ndarray | bool = False, skies: bool = False) -> Arrays:
        """Return a batch, without the readings marked in `hidden` [cases, PAST_MIN]."""
        series = self.arrays["series"][self.arrays["row"][numbers, None] + MINUTES]
        index, clear_sky, sun_height = np.moveaxis(series, 2, 0)
        batch = meter_inputs(np.where(hidden, np.nan, index[:, :PAST_MIN]), clear_sky, sun_height)
        batch["truth"] = np.where(sun_height[:, -AHEAD_MIN:] > 0, index[:, -AHEAD_MIN:], np.nan)
        batch["simulated"] = np.full((len(numbers), 1), self.simulated, np.float32)
        if "cone" in self.arrays:
            batch |= {name: self.arrays[name][numbers] for name in ("rings", "cone", "motion")}
        if skies:
            frames = np.column_stack([self.arrays["frame"][numbers], self.arrays["future_frames"][numbers]])
            # The future is drawn with the wind of the issue time, which is all that a forecast knows.
            sectors = (np.arange(SECTORS) + self.arrays["sector"][numbers, None]) % SECTORS
            pictures = self.arrays["pictures"].transpose(0, 2, 1, 3)[frames[:, :, None], sectors[:, None]]
            batch["pictures"] = pictures.transpose(0, 1, 3, 2, 4)
            batch["future_seen"] = self.arrays["future_seen"][numbers]
        return batch


def draw_hidden(rng: np.random.Generator, count: int, lost_share: float) -> np.ndarray:
    """Return which readings to hide: all, the last few, those before a restart, or those of a slow meter."""
    age_min = -MINUTES[:PAST_MIN]
    kind = rng.choice(6, (count, 1), p=[0.84 - lost_share, lost_share, 0.04, 0.06, 0.03, 0.03])
    stale = age_min < rng.geometric(0.25, (count, 1))
    restarted = age_min >= rng.geometric(0.03, (count, 1))
    slow = (age_min + rng.integers(5, size=(count, 1))) % rng.choice([2, 5, 10], (count, 1)) > 0
    gap = np.abs(age_min - rng.integers(5, PAST_MIN, (count, 1))) < rng.integers(2, 40, (count, 1))
    return np.choose(kind, [False, True, stale, restarted, slow, gap])
