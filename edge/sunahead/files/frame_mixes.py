"""Noticing pictures of several cameras or kinds whose folders and words do not give them away."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations, pairwise
from pathlib import Path

import cv2
import numpy as np

from sunahead.errors import SunaheadError
from sunahead.files.frame_levels import SMALL_PX, read_levels
from sunahead.files.frame_times import without_time
from sunahead.imaging.decode import bits_used, to_8_bits

MIN_FRAMES, MAX_STEP_S, MAX_KINDS = 3, 3600, 8
UNCLIPPED = (8, 247)  # levels
# Two exposures of one sky differ by a tone curve. What the best such curve leaves, as a share of the
# picture's own contrast, and at least in levels:
MAX_UNEXPLAINED, MIN_UNEXPLAINED_LEVELS = 0.4, 3


def kinds_in_turn(times_s: Mapping[Path, float], folder: Path) -> tuple[str, str] | None:
    """Return the patterns of two kinds of name that alternate, each at a steady rate of its own.

    An automatic exposure in the name changes too, but not steadily. `times_s` has one path a frame, in order.
    """
    by_kind = defaultdict(list)
    for path, time_s in times_s.items():
        by_kind[_pattern(path.relative_to(folder))].append(time_s)
    common = sorted(by_kind, key=lambda kind: -len(by_kind[kind]))[:MAX_KINDS]
    steady = sorted(kind for kind in common if _is_steady(by_kind[kind]))
    for one, other in combinations(steady, 2):
        turns = np.count_nonzero(np.diff(np.searchsorted(by_kind[one], by_kind[other])))
        if turns >= max(2, min(len(by_kind[one]), len(by_kind[other])) / 2):
            return one, other
    return None


def unlike_pictures(brackets: Sequence[Sequence[Path]]) -> tuple[Path, Path] | None:
    """Return two pictures of one time that show different things, if most of these brackets have such."""
    pairs = []
    for paths in brackets:
        with suppress(SunaheadError):  # it is reported when its turn comes
            small = dict(zip(paths, _small(paths), strict=True))
            by_level = pairwise(sorted(paths, key=lambda path: small[path].mean()))
            pairs += [(a, b) for a, b in by_level if _are_unlike(small[a], small[b])][:1]
    return pairs[0] if len(pairs) > len(brackets) / 2 else None


def _pattern(path: Path) -> str:
    """Return a path without its time, as --frame-match takes it."""
    folders = [part for part in path.parts[:-1] if re.search(r"[^\W\d_]", part)]
    return "*".join(filter(None, [*(f"{part}/" for part in folders), *without_time(path.stem)]))


def _is_steady(times_s: list[float]) -> bool:
    if len(times_s) < MIN_FRAMES:
        return False
    steps_s = np.diff(times_s)
    step_s = np.median(steps_s)
    return bool(step_s <= MAX_STEP_S and (np.abs(steps_s - step_s) < step_s / 4).mean() > 0.8)


def _small(paths: Sequence[Path]) -> list[np.ndarray]:
    """Return the middle of each picture, which is sky in any camera, in green: colours clip one by one."""
    pictures = [cv2.resize(read_levels(p, SMALL_PX), (32, 32), interpolation=cv2.INTER_AREA) for p in paths]
    return [to_8_bits(each, bits_used(pictures))[7:25, 7:25, 1].ravel().astype(float) for each in pictures]


def _are_unlike(darker: np.ndarray, brighter: np.ndarray) -> bool:
    is_shown = (darker > UNCLIPPED[0]) & (brighter < UNCLIPPED[1])
    if is_shown.mean() < 0.25:
        return False
    darker, brighter = darker[is_shown], brighter[is_shown]
    unexplained = np.abs(darker[np.lexsort((darker, brighter))] - np.sort(darker)).mean()
    return bool(unexplained > max(MAX_UNEXPLAINED * darker.std(), MIN_UNEXPLAINED_LEVELS))
