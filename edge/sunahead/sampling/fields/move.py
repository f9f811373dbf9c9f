"""Move: the wind of two cloud layers from a search over all velocities, and a dense flow around it.

The search holds for frames minutes apart, because its scores add up over many pairs. The flow needs frames
about a minute apart or closer, and gets little weight where it finds no match.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from sunahead.imaging.grid import GRID_PX
from sunahead.sampling.fields.grid import FIELD_DIRECTIONS, FIELD_PLANE, FIELD_PX, halved, look_up
from sunahead.sampling.fields.see import View
from sunahead.sampling.plane import PADDED_PX, VELOCITIES, at_velocities, correlations, plane_spectrum

SHORTEST_SEARCH_S, LONGEST_PAIR_S = 50, 480  # over less time, most clouds move too little for the search
SEARCH_MEMORY_S, SEARCH_MEMORY_PAIRS = 1200, 25  # whichever runs out first
FLOW_MEMORY_S = 120
EDGE_DETAIL = 0.07  # stronger detail is compressed, so that one bright edge does not outvote the sky
SAME_PICTURE = 0.9  # correlation without any shift
RIVAL_GAP = 9  # steps of VELOCITIES by which a second layer differs from the first
FLOW_SMOOTHING_PX = 3.0
PRIOR_FLOW_WEIGHT = 0.004  # the mean flow's say in each pixel: that of a faint texture, matched once
_PIXELS = np.dstack(np.meshgrid(np.arange(FIELD_PX), np.arange(FIELD_PX))).astype(np.float32)
# A pixel's error becomes an error of velocity that grows towards the horizon.
_PRECISION = FIELD_DIRECTIONS[..., 2].clip(0) ** 2


@dataclass(frozen=True, eq=False)
class Search:
    """Velocities are [east, north] in cloud heights a minute. Matches are correlations."""

    wind: np.ndarray
    rival: np.ndarray  # the next peak, at a clearly different velocity: a second layer, or chance
    match: float
    checked_match: float  # on pairs that did not choose the wind: near zero for a fluke
    latest_match: float
    rival_match: float
    pairs: float  # their effective number
    halves: np.ndarray  # [2, *VELOCITIES] summed scores of alternate frames, the latest first
    partners: tuple[View, ...]  # the frames that the next will be compared with


@dataclass(frozen=True, eq=False)
class Motion:
    search: Search
    mean_flow: np.ndarray  # [2]
    flow: np.ndarray  # [FIELD_PX, FIELD_PX, 2] the velocity in each pixel
    weight: np.ndarray  # [FIELD_PX, FIELD_PX] how much matched texture it rests on
    sums: np.ndarray  # [FIELD_PX, FIELD_PX, 3] of weighted velocities, and of weights


def first_motion(view: View) -> Motion:
    calm, zeros = np.zeros(2, np.float32), np.zeros((FIELD_PX, FIELD_PX, 3), np.float32)
    search = Search(calm, calm, 0, 0, 0, 0, 0, np.zeros((2, *VELOCITIES.shape[:2]), np.float32), (view,))
    return Motion(search, calm, zeros[..., :2], zeros[..., 2], zeros)


def next_motion(motion: Motion, before: View, view: View, usable: np.ndarray) -> Motion:
    """Return the motion as of `view`. `usable` [FIELD_PX, FIELD_PX] is 1 for open sky and 0 for glare."""
    gap_s = view.sky.time_s - before.sky.time_s
    # Over the first minutes, much of what seems to stand still is slow cloud.
    still = view.still * np.float32(view.watched_s / (view.watched_s + 120))
    search = motion.search
    if view.sky.time_s - search.partners[-1].sky.time_s >= SHORTEST_SEARCH_S:
        search = _search(search, view, still, cv2.resize(usable, (GRID_PX, GRID_PX)))
    sums = motion.sums * np.float32(np.exp(-gap_s / FLOW_MEMORY_S))
    if gap_s <= LONGEST_PAIR_S:
        later, earlier = (halved(_pattern(each, still)) * usable for each in (view, before))
        sums += _weighted_flow(later, earlier, search.wind, gap_s)
    total, prior = sums.sum((0, 1)), PRIOR_FLOW_WEIGHT * FIELD_PX
    mean = ((total[:2] + prior * search.wind) / (total[2] + prior)).astype(np.float32)
    near = cv2.GaussianBlur(sums, (0, 0), FLOW_SMOOTHING_PX)
    flow = (near[..., :2] + PRIOR_FLOW_WEIGHT * mean) / (near[..., 2:] + PRIOR_FLOW_WEIGHT)
    return Motion(search, mean, flow, near[..., 2], sums)


def _pattern(view: View, still: np.ndarray) -> np.ndarray:
    return np.tanh((view.detail - still) / EDGE_DETAIL)


def _search(search: Search, view: View, still: np.ndarray, usable: np.ndarray) -> Search:
    spectrum, scores = plane_spectrum(_pattern(view, still) * usable), []
    for other in search.partners:
        if (gap_s := view.sky.time_s - other.sky.time_s) <= LONGEST_PAIR_S:
            correlation = correlations(spectrum, plane_spectrum(_pattern(other, still) * usable))
            if correlation[PADDED_PX // 2, PADDED_PX // 2] < SAME_PICTURE:
                scores.append(at_velocities(correlation, gap_s))
    kept = np.exp(
        -(view.sky.time_s - search.partners[-1].sky.time_s) / SEARCH_MEMORY_S - 1 / SEARCH_MEMORY_PAIRS
    )
    latest = np.mean(scores, 0) if scores else np.zeros_like(search.halves[0])
    halves, pairs = search.halves[::-1] * np.float32(kept), search.pairs * kept + bool(scores)
    halves[0] += latest
    search = replace(search, pairs=pairs, halves=halves, partners=(search.partners[-1], view))

    even, odd = (cv2.GaussianBlur(half, (0, 0), 1) / max(pairs, 1) for half in halves)
    total = even + odd
    if total.max() <= 0:
        return search
    wind, row, column = _peak(total)
    summits = total * (total >= cv2.dilate(total, np.ones((5, 5), np.uint8)))
    others = cv2.circle(summits, (column, row), RIVAL_GAP, (0,), -1)
    return replace(
        search,
        wind=wind,
        rival=VELOCITIES[np.unravel_index(others.argmax(), others.shape)] if others.max() > 0 else wind,
        match=float(total.max()),
        checked_match=float(even.flat[odd.argmax()] + odd.flat[even.argmax()]),
        latest_match=float(latest[row, column]),
        rival_match=float(others.max()),
    )


def _peak(scores: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Return the best velocity, between the candidates, and the best candidate's row and column."""
    row, column = map(int, np.unravel_index(scores.argmax(), scores.shape))
    near = np.s_[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
    weights = np.maximum(scores[near] - 0.8 * scores[row, column], 0)
    return (VELOCITIES[near] * weights[..., None]).sum((0, 1)) / weights.sum(), row, column


def _weighted_flow(later: np.ndarray, earlier: np.ndarray, wind: np.ndarray, gap_s: float) -> np.ndarray:
    """Return velocity times weight, and the weight, by dense inverse search (Kroeger et al. 2016)."""
    gap_min = np.float32(gap_s / 60)
    carried = look_up(earlier, FIELD_PLANE - wind * gap_min)
    finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    finder.setFinestScale(0)
    finder.setVariationalRefinementIterations(2)
    pictures = ((127 * each + 128).astype(np.uint8) for each in (later, carried))
    origins = _PIXELS + finder.calc(*pictures, None)  # type: ignore[call-overload]
    matched = cv2.remap(carried, origins, None, cv2.INTER_LINEAR)
    moved = FIELD_PLANE - cv2.remap(
        FIELD_PLANE, origins, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
    )
    shared, energy = cv2.split(cv2.blur(cv2.merge([later * matched, (later**2 + matched**2) / 2]), (7, 7)))
    weight = shared.clip(0) * (shared / (energy + 1e-3)) ** 4 * _PRECISION * min(gap_min, 1)
    return np.dstack([(wind + (moved / gap_min).clip(-0.5, 0.5)) * weight[..., None], weight])
