"""A camera's response curve, and the exposure ratios of a bracket, from the bracket itself.

The response g maps a pixel value to the logarithm of the light that caused it, so two exposures of one
point obey g(brighter) - g(darker) = ln(exposure ratio) (Debevec and Malik, SIGGRAPH 1997). Values are
paired by their rank in each picture, not by position (Grossberg and Nayar, IEEE PAMI 25, 2003): clouds
move between exposures, but the histogram hardly changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

GAMMA = 2.2
VALUES = np.arange(256.0)
# Noise and the black level spoil values below this, and clipping those above.
DARKEST, BRIGHTEST = 6, 249
# The response is the gamma curve plus a correction that is linear between these values.
KNOTS = np.array([0, 8, 16, 32, 48, 64, 96, 128, 160, 192, 216, 236, 255.0])
STIFFNESS = 1.0
USUAL_LOG_RATIO = np.log(4)


@dataclass(frozen=True)
class Matches:
    """Pixel values that the same light gives in two neighbouring exposures."""

    darker: np.ndarray
    brighter: np.ndarray
    weight: np.ndarray


def trust(values: np.ndarray) -> np.ndarray:
    """Return Debevec's hat: 1 for mid-grey, falling to 0 for black and for clipped values."""
    return np.maximum(np.minimum(values - DARKEST, BRIGHTEST - values), 0) / ((BRIGHTEST - DARKEST) / 2)


def match_values(images: Sequence[np.ndarray]) -> list[Matches]:
    """Pair the values of each picture with those of the next. The pictures come darkest first."""
    matches = []
    for darker, brighter in pairwise(np.bincount(image.ravel(), minlength=256) for image in images):
        rank = np.cumsum(darker) - darker / 2
        partner = np.interp(rank, np.append(0, np.cumsum(brighter)), np.arange(257) - 0.5)
        # A value that few pixels have is uncertain; beyond a hundred, more pixels add nothing.
        weight = np.sqrt(trust(VALUES) * trust(partner) * np.minimum(darker / 100, 1))
        matches.append(Matches(VALUES[weight > 0], partner[weight > 0], weight[weight > 0]))
    return matches


def estimate_log_ratios(matches: Sequence[Matches]) -> np.ndarray:
    """Return ln(exposure ratio) between neighbouring pictures whose exposure times are unknown.

    Pictures cannot tell a steeper response from smaller ratios, so the usual gamma is assumed. A camera
    with another gamma still merges without seams, and keeps its own contrast.
    """
    log_ratios = np.full(len(matches), np.nan)
    for pair, match in enumerate(matches):
        if match.weight.size:
            steps = _gamma_curve(match.brighter) - _gamma_curve(match.darker)
            log_ratios[pair] = np.average(steps, weights=match.weight**2)
    known = np.isfinite(log_ratios)
    return np.where(known, log_ratios, np.median(log_ratios[known]) if known.any() else USUAL_LOG_RATIO)


def recover_response(matches: Sequence[Matches], log_ratios: np.ndarray) -> np.ndarray:
    """Return g for the values 0 to 255. Where the bracket says nothing, it follows the gamma curve.

    OpenCV's CalibrateDebevec solves the same equations from a few dozen pixels, which is too noisy
    and too slow to repeat for every frame.
    """
    # Any power law costs nothing but the faint last term, which keeps the solution unique.
    slopes = np.diff(np.eye(len(KNOTS)), axis=0) / np.diff(_gamma_curve(KNOTS))[:, None]
    rows = [STIFFNESS * np.diff(slopes, axis=0), 1e-3 * np.eye(len(KNOTS))]
    targets = [np.zeros(len(block)) for block in rows]
    for match, log_ratio in zip(matches, log_ratios, strict=True):
        rows.append((_basis(match.brighter) - _basis(match.darker)) * match.weight[:, None])
        targets.append((log_ratio - _gamma_curve(match.brighter) + _gamma_curve(match.darker)) * match.weight)
    correction = np.linalg.lstsq(np.concatenate(rows), np.concatenate(targets), rcond=None)[0]
    return np.maximum.accumulate(_gamma_curve(VALUES) + _basis(VALUES) @ correction)


def _gamma_curve(values: np.ndarray) -> np.ndarray:
    return GAMMA * np.log(np.maximum(values, 0.5) / 255)


def _basis(values: np.ndarray) -> np.ndarray:
    """Return each knot's share in each value, [values, KNOTS]."""
    position, knots = _gamma_curve(values), _gamma_curve(KNOTS)
    return np.stack([np.interp(position, knots, share) for share in np.eye(len(KNOTS))], -1)
