"""Shade: the light that clouds let through along the sun's rays to the plant, and how high those clouds are.

A ray to a point x metres from the camera meets the sky plane at the sun's place plus x over the cloud height.
So a plant at the camera needs no height, and a wide or distant one reveals it: only at the right height do
the shadows that the camera saw agree with what the meter read.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sunahead.imaging.grid import Sky
from sunahead.sampling.fields.grid import HALF_OPAQUE_DEPTH, look_up
from sunahead.sampling.plane import to_plane

HEIGHTS_M = np.geomspace(450, 10_000, 28)
COMPARED_MIN = 40
INSTANTS_S = np.array([-50.0, -30.0, -10.0])  # a reading is the mean of the minute before its stamp
MINUTES_AN_ERROR = 3  # neighbouring minutes share their errors, so they are not each a piece of evidence
# Winds at cloud level are about log-normal. With the speed seen on the sky plane, that hints at the height.
USUAL_WIND_M_S, WIND_SPREAD = 6.5, 0.8
USUAL_HEIGHT_M, HEIGHT_SPREAD = 1900, 0.9
AGREEMENT_NUMBERS = 12


@dataclass(frozen=True, eq=False)
class Shadows:
    """The light on the plant at recent instants, for each of HEIGHTS_M."""

    times_s: np.ndarray  # [instants]
    light: np.ndarray  # [instants, heights]


@dataclass(frozen=True, eq=False)
class Agreement:
    """How those shadows compare with the meter."""

    chances: np.ndarray  # of each of HEIGHTS_M
    numbers: np.ndarray  # [AGREEMENT_NUMBERS] for the graph `power`: what opacity has meant in power here


def beam_share(opacity: np.ndarray, sun_height: np.ndarray | float) -> np.ndarray:
    """Beer's law, where about half of what droplets scatter goes on with the beam."""
    return np.exp(-0.55 * _depth(opacity) / (0.8 * np.maximum(sun_height, 0) + 0.2))


def light_share(opacity: np.ndarray, sun_height: np.ndarray | float) -> np.ndarray:
    """Return a first guess at the clear-sky index: the beam, and two-stream diffuse light (Bohren 1987)."""
    beam = beam_share(opacity, sun_height)
    return beam + 0.75 * (1 - beam) / (1 + 0.11 * _depth(opacity))


def first_shadows() -> Shadows:
    return Shadows(np.empty(0), np.empty((0, len(HEIGHTS_M))))


def next_shadows(
    shadows: Shadows, frames: Sequence[tuple[Sky, np.ndarray]], wind: np.ndarray, footprint_m: np.ndarray
) -> Shadows:
    """Add the instants between two frames, each given with its opacity. The nearer frame counts for more."""
    (first, _), (second, _) = frames
    gap_s = second.time_s - first.time_s
    shares = np.linspace(0, 1, int(gap_s // 20) + 2)[1:, None, None]
    times_s, sun = first.time_s + gap_s * shares, first.sun + (second.sun - first.sun) * shares
    rays = to_plane(sun) + (footprint_m / HEIGHTS_M[:, None, None]).reshape(1, -1, 2)
    earlier, later = (
        light_share(look_up(opacity, rays - wind * (times_s - sky.time_s) / 60), sun[..., 2])
        for sky, opacity in frames
    )
    light = (earlier + shares[..., 0] * (later - earlier)).reshape(len(shares), len(HEIGHTS_M), -1).mean(2)
    kept = shadows.times_s > second.time_s - 60 * (COMPARED_MIN + 1)
    return Shadows(np.r_[shadows.times_s[kept], times_s.ravel()], np.r_[shadows.light[kept], light])


def compare_with_meter(shadows: Shadows, wind: np.ndarray, issued_s: float, index: np.ndarray) -> Agreement:
    """`index` holds the minutes up to `issued_s`, with NaN where unknown."""
    speeds_m_s = (np.hypot(*wind) + 0.01) * HEIGHTS_M / 60
    log_chances = -0.5 * (
        (np.log(speeds_m_s / USUAL_WIND_M_S) / WIND_SPREAD) ** 2
        + (np.log(HEIGHTS_M / USUAL_HEIGHT_M) / HEIGHT_SPREAD) ** 2
    )
    ages_min, numbers = np.arange(COMPARED_MIN)[::-1], np.zeros(AGREEMENT_NUMBERS)
    instants_s, index = (issued_s - 60 * ages_min)[:, None] + INSTANTS_S, index[-COMPARED_MIN:]
    first_s, last_s = shadows.times_s[[0, -1]] if len(shadows.times_s) else (np.inf, np.inf)
    known = np.isfinite(index) & (instants_s[:, 1] >= first_s) & (instants_s[:, 1] <= last_s)
    if count := int(known.sum()):
        light = np.array([np.interp(instants_s[known], shadows.times_s, each) for each in shadows.light.T])
        light, index = light.mean(2), index[known]
        covariance = (light - light.mean(1, keepdims=True)) @ (index - index.mean()) / count
        correlation = covariance / np.sqrt((light.var(1) + 1e-3) * (index.var() + 1e-3))
        log_chances -= count / MINUTES_AN_ERROR / 2 * np.log(1 - correlation.clip(0) ** 2)
        numbers = _describe(
            light[log_chances.argmax()], index, ages_min[known], correlation[log_chances.argmax()]
        )
    chances = np.exp(log_chances - log_chances.max())
    return Agreement(chances / chances.sum(), numbers.astype(np.float32))


def draw_heights_m(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return one height from each of `count` equally likely slices, in random order."""
    levels = (rng.permutation(count) + 0.5) / count
    return np.exp(np.interp(levels, np.cumsum(chances) - chances / 2, np.log(HEIGHTS_M)))


def _describe(light: np.ndarray, index: np.ndarray, ages_min: np.ndarray, correlation: float) -> np.ndarray:
    def mean(values: np.ndarray, weights: np.ndarray) -> float:
        return float(values @ weights / (weights.sum() + 0.3))

    excess, recency = index - light, [np.exp(-ages_min / minutes) for minutes in (3, 12)]
    return np.array(
        [
            np.log1p(len(index)) / 2,
            2 * correlation,
            *(np.log1p(spread / 0.02) / 2 for spread in (light.std(), index.std(), excess.std())),
            *(4 * mean(excess, weights) for weights in (*recency, light**4, (1 - light) ** 2)),
            *(3 * mean(1 - light, weights) for weights in recency),
            4 * mean(np.abs(excess), recency[1]),
        ]
    )


def _depth(opacity: np.ndarray) -> np.ndarray:
    return HALF_OPAQUE_DEPTH * opacity / (1.001 - opacity)
