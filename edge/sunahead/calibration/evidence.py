"""When a run of sightings is enough to believe a lens, or to doubt one."""

import numpy as np

from sunahead.calibration.lens_prior import LensPrior
from sunahead.calibration.rough_lens import LOWEST_SUN, LensFit
from sunahead.calibration.sightings import Sightings, angles_deg
from sunahead.config.lens import Lens
from sunahead.imaging.lens import pixel_directions, to_directions, to_pixels

RECENT = 24  # sightings
MIN_AGREEING, MIN_SPAN_S = 4, 170
MAX_NORTH_ERROR_DEG = 12.0
BRIEF_S, BRIEF_MARGIN = 600, 1.18  # so briefly, a spot's jitter may follow the sun by chance
# Glare, haze and the lens's rim pull the spot of a low sun aside by as much as a knock would.
HIGH_SUN = np.sin(np.radians(15))
MOVED_DEG = 6.0
# A lens written by hand, or fitted in another season, misses by up to this much though nothing moved.
ROUGH_DEG, USUAL_MISS_FACTOR = 10.0, 4
STRAYS, STRAYS_SPAN_S = 5, 18 * 60  # lit clouds are seen too, but do not keep pace with the sun for so long
DOUBT_DEG, DOUBT_SCATTER_DEG, DOUBT_STRAYS = 12.0, 2.5, 4
_SKY = pixel_directions(Lens(), 16, 16).reshape(-1, 3)
_SKY = _SKY[_SKY[:, 2] > HIGH_SUN]


def is_convincing(fit: LensFit | None, seen: Sightings, prior: LensPrior, share: float = 0.5) -> bool:
    """Return whether that share of the latest sightings follows the sun, as a lens like the prior sees it."""
    if fit is None or fit.north_error_deg > MAX_NORTH_ERROR_DEG:
        return False
    agreeing = seen[fit.agrees]
    if len(agreeing) < MIN_AGREEING or agreeing.span_s < MIN_SPAN_S:
        return False
    # Over minutes, any lasting spot fits a lens of some radius. A lamp fits a spot that stands still better.
    is_sized = (
        abs(np.log(fit.lens.horizon_radius / prior.lens.horizon_radius)) < 2 * prior.radius_spread + 0.03
    )
    still_px = np.linalg.norm(agreeing.pixels - np.median(agreeing.pixels, 0), axis=1)
    margin = BRIEF_MARGIN if agreeing.span_s < BRIEF_S else 1
    moves = margin * fit.errors_px[fit.agrees].mean() < still_px.mean()
    latest = fit.agrees[seen.suns[:, 2] > LOWEST_SUN][-RECENT // 2 :]
    return bool(moves and (is_sized or not fit.is_provisional) and latest.mean() >= share)


def tolerated_deg(seen: Sightings, lens: Lens) -> float:
    """Return how far a given lens may miss the sun. The better it has done so far, the less."""
    misses_deg = seen[: -RECENT // 2].misses_deg(lens)
    usual_deg = misses_deg[misses_deg < ROUGH_DEG]
    if len(usual_deg) < RECENT // 2:
        return ROUGH_DEG
    return float(np.clip(USUAL_MISS_FACTOR * np.median(usual_deg), MOVED_DEG, ROUGH_DEG))


def trailing_strays(seen: Sightings, lens: Lens, beyond_deg: float) -> Sightings:
    """Return the latest sightings, back to the last one that the lens explains."""
    seen = seen[-4 * RECENT :]
    is_stray = seen.misses_deg(lens) > beyond_deg
    seen = seen[np.flatnonzero(~is_stray).max(initial=-1) + 1 :]
    is_high = np.maximum(seen.suns[:, 2], seen.directions(lens)[:, 2]) > HIGH_SUN
    return seen[is_high][-RECENT:]


def have_lasted(strays: Sightings) -> bool:
    return len(strays) >= STRAYS and strays.span_s >= STRAYS_SPAN_S


def cast_doubt(strays: Sightings, lens: Lens) -> bool:
    """Return whether the latest few strays are far off, and all by the same amount."""
    latest = strays[-DOUBT_STRAYS:]
    if len(latest) < DOUBT_STRAYS or latest.misses_deg(lens).min() < DOUBT_DEG:
        return False
    offsets = latest.directions(lens) - latest.suns
    return bool(np.degrees(np.linalg.norm(offsets - offsets.mean(0), axis=1)).max() < DOUBT_SCATTER_DEG)


def lenses_apart_deg(first: Lens, second: Lens, size: tuple[int, int]) -> float:
    """Return the mean angle, over the sky, between the directions that two lenses give to a pixel."""
    return float(angles_deg(_SKY, to_directions(second, to_pixels(first, _SKY, *size), *size)).mean())
