"""Cloud motion from frames minutes apart.

Frames are projected onto the sky plane, a level plane one cloud height above the camera, where a layer
moves as a whole. Velocities are in cloud heights per minute, so the height itself is never needed.
Every pair of recent frames scores every candidate velocity, and the scores add up over time.
"""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from sunahead.imaging.grid import Sky, sun_cosines
from sunahead.sampling.plane import PADDED_PX, VELOCITIES, at_velocities, correlations, plane_spectrum

MEMORY_S = 3600  # with BACKGROUND_S, no more than the history of skies holds
BACKGROUND_S, BACKGROUND_FRAMES = 2700, 10
FORGETTING_S = 1200
LONGEST_PAIR_S = 480


@dataclass(frozen=True, eq=False)
class Motion:
    velocity: np.ndarray  # [2] east, north
    match: float  # correlation at that velocity, averaged over recent pairs
    checked_match: float  # the same on pairs that did not choose the velocity: near zero for a fluke
    latest_match: float  # for the newest frame alone
    rival_match: float  # the best that a clearly different velocity reaches
    evidence: float  # effective number of pairs


def estimate_motion(skies: tuple[Sky, ...]) -> Motion:
    """Return the motion of the dominant layer as of the last of `skies`."""
    # Alternate frames go to two halves, so that each half can check the other's answer.
    halves, latest, evidence = np.zeros((2, *VELOCITIES.shape[:2]), np.float32), None, 0.0
    for back in reversed(range(len(recent(skies, MEMORY_S)))):
        window = background_window(skies[: len(skies) - back])
        if (latest := _scores(window)) is not None:
            weight = float(np.exp((window[-1].time_s - skies[-1].time_s) / FORGETTING_S))
            halves[back % 2] += weight * latest
            evidence += weight
    even, odd = (cv2.GaussianBlur(half, (0, 0), 1) / max(evidence, 1) for half in halves)
    total = even + odd
    best = np.unravel_index(total.argmax(), total.shape)
    if total[best] <= 0:
        return Motion(np.zeros(2), 0, 0, 0, 0, evidence)
    near = tuple(slice(max(axis - 2, 0), axis + 3) for axis in best)
    weights = np.maximum(total[near] - 0.8 * total[best], 0)
    return Motion(
        velocity=(VELOCITIES[near] * weights[..., None]).sum((0, 1)) / weights.sum(),
        match=float(total[best]),
        checked_match=float(even.flat[odd.argmax()] + odd.flat[even.argmax()]),
        latest_match=0.0 if latest is None else float(latest[near].max()),
        rival_match=float(cv2.circle(total.copy(), (int(best[1]), int(best[0])), 9, 0, -1).max()),
        evidence=evidence,
    )


def background_window(skies: tuple[Sky, ...]) -> tuple[Sky, ...]:
    return recent(skies[-BACKGROUND_FRAMES:], BACKGROUND_S)


def recent(skies: tuple[Sky, ...], span_s: float) -> tuple[Sky, ...]:
    return tuple(sky for sky in skies if skies[-1].time_s - sky.time_s < span_s)


@lru_cache(maxsize=32)
def detail(sky: Sky) -> np.ndarray:
    """Return the sky's fine structure in brightness and whiteness, without the sun's broad glow."""
    visible = sky.visible.astype(np.float32)
    redness = cv2.transform(sky.rgb.astype(np.float32), np.array([[1.6, 0, -0.8]]) / 255)
    broad = cv2.blur(redness, (19, 19)) / np.maximum(cv2.blur(visible, (19, 19)), 0.01)
    return (redness - broad) * cv2.erode(visible, np.ones((3, 3), np.uint8))


def background(skies: tuple[Sky, ...]) -> np.ndarray | float:
    """Return the detail that stands still: dirt, raindrops, reflections and the skyline."""
    return sum(detail(sky) for sky in skies) / (len(skies) + 0.5)


@lru_cache(maxsize=128)
def _scores(window: tuple[Sky, ...]) -> np.ndarray | None:
    """Score VELOCITIES by how well they carry up to two earlier frames onto the window's last."""
    sky = window[-1]
    partners = [other for other in window[-3:-1] if 0 < sky.time_s - other.time_s <= LONGEST_PAIR_S]
    if not partners:
        return None
    still = background(window)
    spectrum, scores = _spectrum(sky, still), []
    for other in partners:
        correlation = correlations(spectrum, _spectrum(other, still))
        if correlation[PADDED_PX // 2, PADDED_PX // 2] > 0.9:  # the same picture twice
            continue
        scores.append(at_velocities(correlation, sky.time_s - other.time_s))
    return np.mean(scores, 0) if scores else None


def _spectrum(sky: Sky, still: np.ndarray | float) -> np.ndarray:
    away_from_sun = np.clip((0.996 - sun_cosines(sky.sun)) / 0.012, 0, 1)
    # Compressed, so that one bright edge does not outvote the rest of the sky.
    return plane_spectrum(np.tanh((detail(sky) - still) / 0.04) * away_from_sun)
