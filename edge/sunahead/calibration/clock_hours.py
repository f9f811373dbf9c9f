"""A camera's clock that is whole hours out, or on another zone, as the sun's place shows it."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timezone

import numpy as np

from sunahead.calibration.evidence import MOVED_DEG
from sunahead.calibration.lens_fit import fit_lens
from sunahead.calibration.lens_prior import LensPrior
from sunahead.calibration.rough_lens import LOWEST_SUN, LensFit, rough_lens
from sunahead.calibration.sightings import Sightings, angles_deg
from sunahead.config.lens import Lens
from sunahead.config.site import Location
from sunahead.observations import to_datetime
from sunahead.solar.sun import sun_direction

HOUR_S = 3600
MATCH_DEG = 4.0  # a rough lens, or a drift of some minutes, leaves this much
# In the units of the lens fit's costs. A wrong hour turns the sun's track just as a camera does that leans
# east or west by 15 degrees times the cosine of the latitude, and is the commoner of the two.
CLOCK_COST = 5.0
FITTED_RIVALS = 3
SUSPECT_TILT_DEG, SUSPECT_AGREEING, MIN_SPAN_S = 5.0, 0.7, 3 * HOUR_S


def rival_offsets_s(location: Location, ahead_s: float, stamp_s: float) -> list[float]:
    """Return the other offsets that a mistaken zone or summer time would give, nearest first."""
    local = to_datetime(stamp_s).astimezone(location.zone)
    zone_s = (local.replace(tzinfo=timezone.utc) - local).total_seconds()
    steps_s = {hours * HOUR_S for hours in range(-12, 13)} | {zone_s, -zone_s, -ahead_s}
    offsets_s = [ahead_s + step_s for step_s in sorted(steps_s, key=lambda s: (abs(s), s))]
    return [
        offset_s
        for offset_s in offsets_s
        if abs(offset_s - ahead_s) >= HOUR_S / 2 and abs(offset_s) <= 14 * HOUR_S
    ]


def is_suspect(fit: LensFit | None, seen: Sightings) -> bool:
    """Return whether a lens leans so far, or misses so many sightings, that a wrong hour may be the cause."""
    is_up = seen.suns[:, 2] > LOWEST_SUN
    if fit is None or fit.lens.tilt_deg >= SUSPECT_TILT_DEG or not is_up.any():
        return seen.span_s >= MIN_SPAN_S
    return bool(
        seen.span_s >= MIN_SPAN_S and (seen[is_up].misses_deg(fit.lens) < MOVED_DEG).mean() < SUSPECT_AGREEING
    )


def offset_by_lens(
    seen: Sightings, lens: Lens, location: Location, offsets_s: Sequence[float]
) -> float | None:
    """Return the offset at which a known lens has the sun where it was seen.

    Near noon a turned camera looks much the same. It is the likelier, so the clock must fit clearly better.
    """
    directions = seen.directions(lens)
    suns = sun_direction(location, seen.stamps_s - np.array(offsets_s)[:, None])
    misses_deg = np.quantile(angles_deg(directions, suns), 0.75, axis=1)
    heights_deg = np.degrees(np.arcsin(directions[:, 2].clip(-1, 1)) - np.arcsin(seen.suns[:, 2]))
    turned_deg = np.quantile(np.abs(heights_deg), 0.75)  # what no turn about the zenith can mend
    best = int(misses_deg.argmin())
    return offsets_s[best] if misses_deg[best] < min(MATCH_DEG, (turned_deg - 2) / 2) else None


def offset_by_track(
    seen: Sightings, prior: LensPrior, location: Location, offsets_s: Sequence[float], present: LensFit | None
) -> float | None:
    """Return the offset at which a level lens fits hours of sightings better than `present` does."""
    suns = sun_direction(location, seen.stamps_s - np.array(offsets_s)[:, None])
    rivals = {offset_s: replace(seen, suns=then) for offset_s, then in zip(offsets_s, suns, strict=True)}
    likeliest = sorted(rivals, key=lambda offset_s: _roughness(rivals[offset_s], prior))[:FITTED_RIVALS]
    costs = {}
    for offset_s in likeliest:
        fit = fit_lens(rivals[offset_s].suns, seen.pixels, seen.size, prior, plain=True)
        if fit and not fit.is_provisional and fit.agrees.mean() > 0.5:
            costs[offset_s] = fit.cost + CLOCK_COST
    best = min(costs, key=costs.__getitem__, default=None)
    return best if best is not None and (present is None or costs[best] < present.cost) else None


def _roughness(seen: Sightings, prior: LensPrior) -> float:
    """Return how badly the best rough lens fits: the share that it misses, and its centre's offset."""
    fits = [rough_lens(seen.suns, seen.pixels, seen.size, mirrored, prior) for mirrored in (False, True)]
    offsets = {fit: np.hypot(*np.subtract(fit.lens.centre, prior.lens.centre)) for fit in fits if fit}
    return float(min((1 - fit.agrees.mean() + offset for fit, offset in offsets.items()), default=np.inf))
