"""Cases for the history expert: readings as many kinds of plant and meter would give them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sunahead.sampling.expert import headroom, meter_inputs
from sunahead.sampling.history import AHEAD_MIN, MINUTES, PAST_MIN
from sunahead.simulator.clouds import log_uniform
from sunahead.solar.plant import INDEX_OFFSET, MAX_INDEX
from sunahead_train.data.array_file import Arrays
from sunahead_train.data.day import Day
from sunahead_train.default.imperfections import imperfection

WIDE_SHARE, CLIPPED_SHARE, UNTOLD_LIMIT_SHARE = 0.6, 0.4, 0.3
# Without a meter, nothing tells how far a site's clear day lies from its curve.
UNKNOWN_GAIN = 0.06
_AGES_MIN = -MINUTES[:PAST_MIN]


def meter_arrays(day: Day, rows: np.ndarray | None = None) -> Arrays:
    """Return `series` [minutes, 4] of index, clear sky, sun height and headroom, and the cases' `row`."""
    series = [day.index, day.clear_sky, day.sun[:, 2], headroom(day.unclipped, day.ceiling)]
    rows = day.cases(camera=False, meter=False) if rows is None else rows
    return {"series": np.stack(series, 1).astype(np.float32), "row": rows}


def as_random_plant(arrays: Arrays, rng: np.random.Generator) -> Arrays:
    """Turn a pyranometer's day into a plant's: tilted, wide, imperfect and perhaps clipped."""
    index, clear_sky, sun_height, _ = arrays["series"].astype(float).T
    known = np.isfinite(index)
    index = np.interp(np.arange(len(index)), np.flatnonzero(known), index[known])
    index = np.minimum(index, 1) ** rng.uniform(1, 1.3) * np.maximum(index, 1) ** rng.uniform(0.6, 1)
    if rng.random() < WIDE_SHARE:  # a shadow takes this long to cross it
        index = gaussian_filter1d(index, log_uniform(rng, 0.3, 2))
    unclipped = clear_sky * rng.uniform(0.85, 1 / max(clear_sky.max(), 0.3) ** 0.8)
    power = index * (unclipped + INDEX_OFFSET) - INDEX_OFFSET
    power *= imperfection(power, unclipped, sun_height, rng) * np.exp(rng.normal(0, 0.05))
    limit = unclipped.max() * rng.uniform(0.7, 1.05) if rng.random() < CLIPPED_SHARE else 1.2
    told = 1.2 if rng.random() < UNTOLD_LIMIT_SHARE else limit
    power = power.clip(0, limit) * (1 + rng.normal(0, log_uniform(rng, 1e-4, 2e-3), len(power)))
    clear_sky = np.minimum(unclipped, told)
    index = np.where(
        known, np.minimum((power + INDEX_OFFSET) / (clear_sky + INDEX_OFFSET), MAX_INDEX), np.nan
    )
    series = np.stack([index, clear_sky, sun_height, headroom(unclipped, told)], 1)
    return {"series": series.astype(np.float32), "row": arrays["row"]}


@dataclass(frozen=True, eq=False)
class Cases:
    """Several days' arrays end to end. Any beyond `series` and `row` have one entry for each case."""

    arrays: Arrays

    @classmethod
    def join(cls, days: Sequence[Arrays]) -> "Cases":
        arrays = {name: np.concatenate([day[name] for day in days]) for name in days[0]}
        starts = np.cumsum([0, *(len(day["series"]) for day in days[:-1])])
        return cls(arrays | {"row": arrays["row"] + np.repeat(starts, [len(day["row"]) for day in days])})

    def __len__(self) -> int:
        return len(self.arrays["row"])

    def take(self, numbers: np.ndarray) -> Arrays:
        """Return the cases, each with its own minutes of the series."""
        own = {name: array[numbers] for name, array in self.arrays.items() if name != "series"}
        return own | {"series": self.arrays["series"][own["row"][:, None] + MINUTES]}


Mix = Sequence[tuple[Cases, float]]
"""Sets of cases, each with its share of every batch."""


def draw_cases(mix: Mix, size: int, rng: np.random.Generator) -> Arrays:
    shares = np.array([share for _, share in mix])
    counts = rng.multinomial(size, shares / shares.sum())
    parts = [cases.take(rng.integers(len(cases), size=n)) for (cases, _), n in zip(mix, counts, strict=True)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def meter_batch(series: np.ndarray, past: np.ndarray) -> Arrays:
    """Return the inputs and the truth of `series` [cases, MINUTES, 4], with `past` as the index so far."""
    index, clear_sky, sun_height, room = np.moveaxis(series, 2, 0)
    truth = np.where(sun_height[:, -AHEAD_MIN:] > 0, index[:, -AHEAD_MIN:], np.nan)
    return meter_inputs(past, clear_sky, sun_height) | {"headroom": room, "truth": truth}


def draw_meter_batch(mix: Mix, size: int, rng: np.random.Generator) -> Arrays:
    series = draw_cases(mix, size, rng)["series"]
    past = impaired(series[:, :PAST_MIN, 0], rng, whole_share=0.68)
    return with_unknown_gain(meter_batch(series, past), rng)


def with_unknown_gain(batch: Arrays, rng: np.random.Generator) -> Arrays:
    is_lost = ~batch["known"].any(1, keepdims=True)
    return batch | {"truth": batch["truth"] * np.exp(rng.normal(0, UNKNOWN_GAIN, is_lost.shape) * is_lost)}


def impaired(index: np.ndarray, rng: np.random.Generator, whole_share: float = 0) -> np.ndarray:
    """Return past indices [cases, PAST_MIN] as a faulty or slow meter, or a restart, would leave them."""
    count = len(index)

    def column(values: np.ndarray) -> np.ndarray:
        return values.reshape(count, 1)

    period = column(rng.choice([2, 5, 5, 10, 15, 15, 30, 60], count))
    since = column(rng.integers(60, size=count)) % period  # minutes since the slow meter last reported
    starts = (np.arange(1, PAST_MIN + 1) - period).clip(0)
    sums = np.pad(index.cumsum(1), ((0, 0), (1, 0)))  # NaN after a gap, where the sample has to do
    means = (sums[:, 1:] - np.take_along_axis(sums, starts, 1)) / (np.arange(1, PAST_MIN + 1) - starts)
    means = np.where(np.isnan(means), index, means)
    # A slow meter's history may be short too.
    unreported = ((_AGES_MIN - since) % period > 0) | (
        since + column(rng.integers(220, size=count)) < _AGES_MIN
    )
    hidden = {
        "lost": (0.1, True),
        "stale": (0.11, column(rng.geometric(0.25, count)) > _AGES_MIN),
        "restarted": (0.28, np.exp(column(rng.uniform(-0.7, 4.6, count))) <= _AGES_MIN),
        "gap": (
            0.08,
            np.abs(_AGES_MIN - column(rng.integers(3, 90, count))) < column(rng.integers(2, 60, count)),
        ),
        "sampled": (0.18, unreported),
        "averaged": (0.25, unreported),
    }
    shares, masks = zip(*hidden.values(), strict=True)
    kind = column(rng.choice(len(masks) + 1, count, p=[*np.multiply(shares, 1 - whole_share), whole_share]))
    values = np.where(kind == list(hidden).index("averaged"), means, index)
    return np.where(np.choose(kind, [*masks, False]), np.nan, values).astype(np.float32)
