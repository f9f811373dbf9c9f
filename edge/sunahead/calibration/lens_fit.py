"""Fitting the lens to sightings of the sun, many of which may be wrong.

The fit is the most probable lens given a `LensPrior`. Minutes of sun settle north and leave the rest to the
prior; days of it settle everything.
"""

from dataclasses import replace
from itertools import product
from typing import get_args

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from sunahead.calibration.lens_prior import LensPrior, prior_from_disc
from sunahead.calibration.rough_lens import SETTLED_TRACK_DEG, TOLERANCE, LensFit, judged, rough_lens
from sunahead.config.lens import Lens, Projection
from sunahead.imaging.lens import to_pixels
from sunahead.solar.sun import direction_of

# Shares of the horizon's radius: the scatter of the sharpest sightings, and the bias from glare.
LEAST_ERROR, GLARE_ERROR = 0.002, 0.015
MAX_TILT_DEG, TILT_SPREAD_DEG, LEVEL_BY_EYE_DEG = 45, 10, 2
# One day's track fits many lenses almost equally well, and the wilder ones go wrong in the rest of the
# sky. So each departure from the prior has a cost, in units of -2 ln(probability).
PROJECTION_COST, MIRROR_COST, TILT_COST, PROVEN_FACTOR = 6.0, 3.0, 6.0, 4
MIRROR_DOUBT = 6.0  # a rival that costs less than this more has at least a twentieth of the probability


def fit_lens(
    suns: np.ndarray,
    pixels: np.ndarray,
    size: tuple[int, int],
    prior: LensPrior | None = None,
    plain: bool = False,
) -> LensFit | None:
    """Return the likeliest lens that puts `suns` [n, 3] at `pixels` [n, 2] in a picture of (width, height).

    `plain` keeps the prior's projection and tilt, which is several times quicker.
    """
    prior = prior or prior_from_disc(None, size)
    starts = [
        start for mirrored in (False, True) if (start := rough_lens(suns, pixels, size, mirrored, prior))
    ]
    most = max((start.agrees.sum() for start in starts), default=0)
    starts = [start for start in starts if start.agrees.sum() >= max(3, 0.6 * most)]
    if not starts:
        return None
    problem = _Problem(suns, pixels, size, prior)
    is_short = max(_track_deg(suns[start.agrees]) for start in starts) < SETTLED_TRACK_DEG
    projections = [prior.lens.projection] if plain or is_short or prior.is_proven else get_args(Projection)
    tilts = [False] if plain or (is_short and not prior.is_proven) else [False, True]
    fits = [problem.refined(*choice) for choice in product(starts, projections, tilts)]
    fits = [fit for fit in fits if _is_possible(fit.lens, prior) and fit.agrees.sum() >= 3]
    if not fits:
        return None
    common = max(fits, key=lambda fit: fit.agrees.sum()).agrees
    costs = {fit: problem.cost(fit, common) for fit in fits}
    best = min(fits, key=costs.__getitem__)
    doubt = any(
        fit.lens.mirrored != best.lens.mirrored and costs[fit] < costs[best] + MIRROR_DOUBT for fit in fits
    )
    north_error_deg, centre_error, radius_error = problem.uncertainties(best)
    return replace(
        judged(_rounded(best.lens), suns, pixels, size),
        mirror_in_doubt=doubt,
        cost=problem.cost(best, np.ones(len(suns), bool)),
        track_deg=_track_deg(suns[best.agrees]),
        north_error_deg=north_error_deg,
        centre_error=centre_error,
        radius_error=radius_error,
    )


class _Problem:
    """The unknowns are x, y, radius, north and, if the tilt is free, the lean east and north in degrees."""

    def __init__(self, suns: np.ndarray, pixels: np.ndarray, size: tuple[int, int], prior: LensPrior) -> None:
        self._suns, self._pixels, self._size, self._prior = suns, pixels, size, prior
        self._radius_px, self._expected = prior.lens.horizon_radius * size[1], _values(prior.lens)
        centre = prior.centre_spread * self._radius_px / np.array(size)
        radius = prior.radius_spread * prior.lens.horizon_radius
        self._spread = np.array([*centre, radius, np.inf, TILT_SPREAD_DEG, TILT_SPREAD_DEG])

    def refined(self, fit: LensFit, projection: Projection, tilted: bool) -> LensFit:
        kind = fit.lens.model_copy(update={"projection": projection})
        values = _values(kind) + 0.1 * np.array([0, 0, 0, 0, 1, 1])  # a lean of zero has no direction
        values = values[: 6 if tilted else 4]

        def residuals(values: np.ndarray, used: np.ndarray, error_px: float, weight: float) -> np.ndarray:
            lens = _lens(kind, values)
            misses = self._misses_px(lens, used) / error_px
            robust = misses / (1 + misses**2 / 4) ** 0.25  # far sightings pull no harder than near ones
            return np.append(weight * robust, self._oddness(lens))

        for turn in range(4):  # a better lens wins over sightings at the track's ends, which better it again
            used = fit.agrees
            arguments = (
                used,
                self._error_px(fit, used),
                np.sqrt(_independent(self._suns[used]) / used.sum()),
            )
            values = least_squares(residuals, values, args=arguments, x_scale="jac", ftol=1e-3, max_nfev=15).x
            fit = judged(_lens(kind, values), self._suns, self._pixels, self._size)
            if not fit.agrees.any() or (turn and fit.agrees.sum() <= 1.02 * used.sum()):
                break
        return fit

    def cost(self, fit: LensFit, used: np.ndarray) -> float:
        """Return -2 ln(probability), but for a constant. The sightings' scatter counts as unknown."""
        lens, given = fit.lens, self._prior.lens
        optics = PROJECTION_COST * (lens.projection != given.projection)
        optics += MIRROR_COST * (lens.mirrored != given.mirrored)
        cost = optics * (PROVEN_FACTOR if self._prior.is_proven else 1)
        cost += TILT_COST * (lens.tilt_deg != given.tilt_deg) + np.square(self._oddness(lens)).sum()
        return float(cost + 4 * _independent(self._suns[used]) * np.log(self._error_px(fit, used)))

    def uncertainties(self, fit: LensFit) -> tuple[float, float, float]:
        """Return those of north, centre and radius, allowing for glare and for a tilt too small to fit."""
        used, values = fit.agrees, _values(fit.lens)
        slopes = approx_fprime(values, lambda each: self._misses_px(_lens(fit.lens, each), used), 1e-4)
        error_px = np.hypot(self._error_px(fit, used), GLARE_ERROR * self._radius_px)
        spread = np.array([*self._spread[:3], 180, LEVEL_BY_EYE_DEG, LEVEL_BY_EYE_DEG])
        information = slopes.T @ slopes * _independent(self._suns[used]) / used.sum() / error_px**2
        x, y, radius, north_deg = np.sqrt(np.diag(np.linalg.inv(information + np.diag(spread**-2))))[:4]
        centre = max(x * self._size[0], y * self._size[1]) / self._radius_px
        return float(north_deg), float(centre), float(radius / fit.lens.horizon_radius)

    def _misses_px(self, lens: Lens, used: np.ndarray) -> np.ndarray:
        return (to_pixels(lens, self._suns[used], *self._size) - self._pixels[used]).ravel()

    def _error_px(self, fit: LensFit, used: np.ndarray) -> float:
        misses_px = np.minimum(fit.errors_px[used], TOLERANCE * self._radius_px)
        return float(misses_px.mean() + LEAST_ERROR * self._radius_px)

    def _oddness(self, lens: Lens) -> np.ndarray:
        """Return the distances from the prior in standard deviations, squashed: a rim can be mistaken."""
        offsets = _values(lens) - self._expected
        if lens.tilt_deg and not self._prior.is_proven:
            # The rim is the lens's own circle, or the horizon, which a tilt moves aside, or some of each.
            ends = to_pixels(lens, direction_of(90, lens.tilt_azimuth_deg + np.array([0, 180])), *self._size)
            aside = (ends.mean(0) + 0.5) / self._size - lens.centre
            offsets[:2] += aside * np.clip(-offsets[:2] @ aside / (aside @ aside + 1e-12), 0, 1)
        distances = offsets / self._spread
        return np.sign(distances) * np.sqrt(4 * np.log1p(distances**2 / 4))


def _is_possible(lens: Lens, prior: LensPrior) -> bool:
    """An orthographic lens shows nothing beyond its horizon, so the rim cannot lie further out."""
    overflows = lens.horizon_radius < prior.lens.horizon_radius * (1 - 2 * prior.centre_spread)
    return lens.tilt_deg <= MAX_TILT_DEG and not (lens.projection == "orthographic" and overflows)


def _independent(suns: np.ndarray) -> float:
    """Return how many independent sightings these are worth: neighbours in the sky share their errors."""
    places = np.unique(np.rint(8 * suns[:, :2]) @ [1, 1j]).size  # one for each half hour or so of a track
    return min(2 + places / 5, len(suns) / 2)


def _track_deg(suns: np.ndarray) -> float:
    """Return the angle between the sightings furthest apart, leaving out a stray or two at either end."""
    apart = np.sort(suns[:: len(suns) // 200 + 1] @ suns.T, axis=1)[:, min(2, len(suns) // 6)]
    return float(np.degrees(np.arccos(np.clip(np.sort(apart)[min(2, len(apart) // 6)], -1, 1))))


def _values(lens: Lens) -> np.ndarray:
    towards = np.radians(lens.tilt_azimuth_deg)
    lean = lens.tilt_deg * np.array([np.sin(towards), np.cos(towards)])
    return np.array([*lens.centre, lens.horizon_radius, lens.north_deg, *lean])


def _lens(kind: Lens, values: np.ndarray) -> Lens:
    """Return a lens like `kind` with these values. It is not checked."""
    changes = {"centre": (values[0], values[1]), "horizon_radius": values[2], "north_deg": values[3]}
    if values.size > 4:
        changes |= {
            "tilt_deg": np.hypot(*values[4:]),
            "tilt_azimuth_deg": np.degrees(np.arctan2(*values[4:])),
        }
    return kind.model_copy(update=changes)


def _rounded(lens: Lens) -> Lens:
    return Lens(
        projection=lens.projection,
        centre=(round(lens.centre[0], 4), round(lens.centre[1], 4)),
        horizon_radius=round(lens.horizon_radius, 4),
        aspect=lens.aspect,
        north_deg=round(lens.north_deg % 360, 2),
        mirrored=lens.mirrored,
        tilt_deg=round(lens.tilt_deg, 2),
        tilt_azimuth_deg=round(lens.tilt_azimuth_deg % 360, 1),
    )
