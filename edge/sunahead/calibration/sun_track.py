"""From sightings of the sun to a lens, allowing for a camera whose clock is hours out."""

from dataclasses import dataclass

import numpy as np

from sunahead.calibration.clock_hours import HOUR_S, is_suspect, offset_by_track, rival_offsets_s
from sunahead.calibration.evidence import MIN_AGREEING, is_convincing
from sunahead.calibration.lens_fit import fit_lens
from sunahead.calibration.lens_prior import prior_from_disc
from sunahead.calibration.rough_lens import LOWEST_SUN, LensFit, rough_lens
from sunahead.calibration.survey import Survey, solar_days
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.imaging.lens import pixel_directions
from sunahead.observations import to_datetime
from sunahead.solar.sun import DAY_S, sun_direction

MIN_AGREEING_SHARE, PROVISIONAL_SHARE = 0.35, 0.5  # of the spots; a short track is easier to fit by chance
MIN_OWN_TRACK = 24  # sightings
# An hour's error in the clock gives a skew of 1 to 3 degrees. A true lean counts for little in it.
HARMLESS_SKEW_DEG, SKEW_GAIN, TILT_WEIGHT = 0.75, 1.25, 0.05
NEAR_S = 2 * HOUR_S
_MORE_FRAMES = "Record more sunshine, and run calibrate again."


@dataclass(frozen=True, eq=False)
class Track:
    """A lens, and the offset of the camera's clock at which it was fitted."""

    fit: LensFit
    ahead_s: float


def fit_track(survey: Survey, site: Site, ahead_s: float) -> Track:
    """Return the lens for a known clock offset, or raise SunaheadError if the sun was seen too little."""
    seen, prior = (
        survey.sightings(site, ahead_s),
        survey.prior or prior_from_disc(None, (survey.width, survey.height)),
    )
    if len(seen) < MIN_AGREEING:
        raise SunaheadError(
            f"The sun was seen in {len(seen)} of {survey.looked_at} frames; "
            f"{MIN_AGREEING} are needed. {_MORE_FRAMES}"
        )
    fit = fit_lens(seen.suns, seen.pixels, seen.size, prior)
    agreeing = 0 if fit is None else fit.agrees.sum()
    share = PROVISIONAL_SHARE if fit and fit.is_provisional else MIN_AGREEING_SHARE
    if (
        fit is None
        or agreeing < share * (seen.suns[:, 2] > LOWEST_SUN).sum()
        or not is_convincing(fit, seen, prior, 0)
    ):
        raise SunaheadError(
            f"The sun was seen too little: {agreeing} of {len(seen)} bright spots follow its track, which "
            "does not settle north. Check the site's latitude and longitude and the frames' dates. "
            + _MORE_FRAMES
        )
    return Track(fit, ahead_s)


def first_track(survey: Survey, site: Site) -> Track:
    """Return the lens at the site's clock offset or, if the sightings fit better there, at another hour."""
    given_s = site.camera.clock_ahead_s
    seen, track = survey.sightings(site, given_s), _try(survey, site, given_s)
    if survey.prior and is_suspect(present := track.fit if track else None, seen):
        offsets_s = rival_offsets_s(site.site, given_s, seen.stamps_s[-1])
        if track:  # `upright_track` has better means to tell an hour or two from a tilt
            offsets_s = [ahead_s for ahead_s in offsets_s if abs(ahead_s - given_s) > NEAR_S]
        if (ahead_s := offset_by_track(seen, survey.prior, site.site, offsets_s, present)) is not None:
            track = _try(survey, site, ahead_s) or track
    return track or fit_track(survey, site, given_s)


def upright_track(track: Track, sky: np.ndarray, survey: Survey, site: Site) -> Track:
    """Return the track at the whole hour, or zone offset, that keeps the sky above the horizon.

    A wrong clock turns the sun's track about the pole, just as a leaning camera does. The sun alone
    cannot tell them apart, but only the wrong clock tips the sky into the ground.
    """
    skew_deg = _skew_deg(track, sky)
    trusted = track.ahead_s == site.camera.clock_ahead_s
    if track.fit.is_provisional or (trusted and skew_deg < HARMLESS_SKEW_DEG):
        return track
    offsets_s = rival_offsets_s(site.site, track.ahead_s, survey.times_s[-1])
    near_s = [ahead_s for ahead_s in offsets_s if abs(ahead_s - track.ahead_s) <= NEAR_S]
    rivals = [rival for ahead_s in near_s if (rival := _try(survey, site, ahead_s))]
    rivals = [rival for rival in rivals if rival.fit.agrees.sum() > 0.8 * track.fit.agrees.sum()]
    best = min(rivals, key=lambda rival: _skew_deg(rival, sky), default=track)
    to_beat_deg = (skew_deg - HARMLESS_SKEW_DEG) / SKEW_GAIN if trusted else skew_deg
    return best if _skew_deg(best, sky) < to_beat_deg else track


def days_astray(track: Track, survey: Survey, site: Site) -> list[str]:
    """Return the dates on which the sun kept to a track of its own, because camera or clock had moved."""
    times_s = survey.times_s - track.ahead_s
    days, dates = solar_days(site, times_s), []
    for day in np.unique(days):
        here = days == day
        alone = _agreeing(survey, sun_direction(site.site, times_s[here]), survey.pixels[here])
        if alone >= max(MIN_OWN_TRACK, here.sum() / 2, 3 * track.fit.agrees[here].sum()):
            dates.append(f"{to_datetime(day * DAY_S):%Y-%m-%d}")
    return dates


def _try(survey: Survey, site: Site, ahead_s: float) -> Track | None:
    try:
        return fit_track(survey, site, float(ahead_s))
    except SunaheadError:
        return None


def _agreeing(survey: Survey, suns: np.ndarray, pixels: np.ndarray) -> int:
    size = (survey.width, survey.height)
    fits = [rough_lens(suns, pixels, size, mirrored, survey.prior) for mirrored in (False, True)]
    return max((int(fit.agrees.sum()) for fit in fits if fit), default=0)


def _skew_deg(track: Track, sky: np.ndarray) -> float:
    """Return the root mean square depth of the sky's pixels below the horizon, plus some of the tilt."""
    up = pixel_directions(track.fit.lens, sky.shape[1], sky.shape[0])[sky][:, 2]
    depth_deg = np.degrees(np.arcsin(up.clip(-1, 0)))
    return float(np.sqrt(np.mean(depth_deg**2))) + TILT_WEIGHT * track.fit.lens.tilt_deg
