"""The picture's circle: the rim of what the fisheye shows, which gives a first centre and radius."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

EDGE_POINTS, TRIALS, SECTORS = 500, 400, 36
SURVIVORS = (24, 12, 12, 6, 1)  # of each round, in which a trial is fitted anew to the points on its rim
RIM_WIDTH = 0.02  # of the radius
MIN_ALIGNMENT = 0.9  # the cosine between an edge's uphill direction and the way to the centre
MIN_RIM_SHARE = 0.25  # of the sectors; a 16:9 sensor that the disc just spans shows 0.38 of the rim
RADIUS_RANGE = (0.2, 0.75)  # of the picture's shorter side, and of its longer
ASPECT_RANGE = (0.5, 2.0)
# A skyline flattens the rim a little too. So an ellipse must be this far from round, and fit this much more.
MIN_ELLIPTICITY, ELLIPSE_GAIN = 0.05, 1.2


@dataclass(frozen=True)
class Disc:
    """In pixels. `radius` is the vertical one, and `aspect` the horizontal one over it."""

    x: float
    y: float
    radius: float
    aspect: float


def find_disc(pictures: Sequence[np.ndarray]) -> Disc | None:
    """Return the ellipse along which most edges are brighter inside (RANSAC), or None if no rim shows.

    Captions, a skyline and the straight cuts of a small sensor do not lie on it, and so do no harm.
    """
    points, uphill = _edges(np.median(pictures, 0).astype(np.float32))
    if len(points) < SECTORS:
        return None
    height, width = pictures[0].shape[:2]
    circle, ellipse = (_best(points, uphill, (width, height), is_round) for is_round in (True, False))
    is_oval = (
        abs(np.log(ellipse[0][3])) > MIN_ELLIPTICITY and ellipse[1].sum() > ELLIPSE_GAIN * circle[1].sum()
    )
    (x, y, radius, aspect), on_rim = ellipse if is_oval else circle
    bearings = np.arctan2(points[on_rim, 1] - y, points[on_rim, 0] - x)
    if np.unique(np.floor(bearings / (2 * np.pi) * SECTORS)).size < MIN_RIM_SHARE * SECTORS:
        return None
    return Disc(float(x), float(y), float(radius), float(aspect))


def _edges(picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places [n, 2] of the strongest edges, and the unit vectors [n, 2] to their bright sides."""
    grey = cv2.GaussianBlur(picture.mean(-1), (0, 0), 1.2)
    # The root brings out a rim that vignetting has dimmed.
    grey = np.sqrt((grey - grey.min()) / max(float(np.ptp(grey)), 1) + 0.02)
    dx, dy = (
        np.rint(2000 * cv2.Sobel(grey, cv2.CV_32F, *order)).astype(np.int16) for order in ((1, 0), (0, 1))
    )
    strength = np.hypot(dx, dy)
    threshold = max(0.25 * float(np.quantile(strength, 0.99)), 1)
    rows, columns = np.nonzero(cv2.Canny(dx, dy, threshold, threshold, L2gradient=True))
    step = max(len(rows) // EDGE_POINTS, 1)
    rows, columns = rows[::step], columns[::step]
    uphill = np.column_stack([dx[rows, columns], dy[rows, columns]]) / strength[rows, columns, None]
    return np.column_stack([columns, rows]).astype(float), uphill


def _best(
    points: np.ndarray, uphill: np.ndarray, size: tuple[int, int], is_round: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ellipse that has the most points on its rim, and which those are."""
    chosen = np.zeros((TRIALS, len(points)), bool)
    draws = np.random.default_rng(0).integers(len(points), size=(TRIALS, 3 if is_round else 4))
    np.put_along_axis(chosen, draws, True, 1)
    for kept in SURVIVORS:
        ellipses = _ellipses(points, chosen, is_round)
        on_rim = _on_rim(ellipses, points, uphill, size)
        best = np.argsort(-on_rim.sum(1), kind="stable")[:kept]
        chosen = on_rim[best]
    return ellipses[best[0]], chosen[0]


def _ellipses(points: np.ndarray, chosen: np.ndarray, is_round: bool) -> np.ndarray:
    """Return x, y, radius and aspect [sets, 4] for each set [sets, points] of chosen points.

    They come from a least-squares fit of x^2 + a y^2 = b x + c y + d, where a is 1 for a circle.
    """
    x, y = points.T
    terms = np.column_stack([x, y, np.ones_like(x), *([] if is_round else [-(y**2)])])
    gram = np.tensordot(chosen, terms[:, :, None] * terms[:, None], 1) + 1e-6 * np.eye(terms.shape[1])
    moments = chosen @ (terms * (x**2 + is_round * y**2)[:, None])
    b, c, d, *rest = np.linalg.solve(gram, moments[..., None])[..., 0].T
    a = np.maximum(rest[0], 1e-6) if rest else np.ones_like(b)
    radius = np.sqrt(np.maximum(d + b**2 / 4 + c**2 / (4 * a), 1e-6) / a)
    return np.column_stack([b / 2, c / (2 * a), radius, np.sqrt(a)])


def _on_rim(
    ellipses: np.ndarray, points: np.ndarray, uphill: np.ndarray, size: tuple[int, int]
) -> np.ndarray:
    """Return [ellipses, points] bool. An ellipse that no fisheye would draw has no points."""
    x, y, radius, aspect = ellipses.T[..., None]
    plausible = (radius > RADIUS_RANGE[0] * min(size)) & (radius < RADIUS_RANGE[1] * max(size))
    plausible &= (aspect > ASPECT_RANGE[0]) & (aspect < ASPECT_RANGE[1])
    plausible &= (x > 0) & (x < size[0]) & (y > 0) & (y < size[1])
    across, down = (x - points[:, 0]) / aspect, y - points[:, 1]
    inward = (across / aspect * uphill[:, 0] + down * uphill[:, 1]) / (np.hypot(across / aspect, down) + 1e-9)
    return plausible & (np.abs(np.hypot(across, down) / radius - 1) < RIM_WIDTH) & (inward > MIN_ALIGNMENT)
