"""From sightings of the sun to a lens, allowing for a camera whose clock is hours out."""

from dataclasses import dataclass
from datetime import timezone

import numpy as np

from sunahead.calibration.lens_fit import LOWEST_SUN, LensFit, fit_lens, rough_lens
from sunahead.calibration.survey import Survey, solar_days
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.imaging.lens import pixel_directions
from sunahead.observations import to_datetime
from sunahead.solar.sun import DAY_S, sun_direction

HOUR_S = 3600
MIN_SIGHTINGS, MIN_AGREEING_SHARE, MIN_SPAN_H = 12, 0.35, 3.0
# An hour's error in the clock gives a skew of 1 to 3 degrees. A true lean counts for little in it.
HARMLESS_SKEW_DEG, SKEW_GAIN, TILT_WEIGHT = 0.75, 1.25, 0.05
_MORE_FRAMES = "Record a day with more sunshine, from morning to evening, and run calibrate again."


@dataclass(frozen=True, eq=False)
class Track:
    """A lens, and the offset of the camera's clock at which it was fitted."""

    fit: LensFit
    ahead_s: float


def fit_track(survey: Survey, site: Site, ahead_s: float) -> Track:
    """Return the lens for a known clock offset, or raise SunaheadError if the sun was seen too little."""
    if survey.times_s.size < MIN_SIGHTINGS:
        raise SunaheadError(
            f"The sun was seen in {survey.times_s.size} of {survey.looked_at} frames; "
            f"{MIN_SIGHTINGS} are needed. {_MORE_FRAMES}"
        )
    suns = sun_direction(site.site, survey.times_s - ahead_s)
    fit = fit_lens(suns, survey.pixels, (survey.width, survey.height))
    agreeing = 0 if fit is None else fit.agrees.sum()
    if fit is None or agreeing < max(MIN_SIGHTINGS, MIN_AGREEING_SHARE * (suns[:, 2] > LOWEST_SUN).sum()):
        raise SunaheadError(
            f"The sun was seen too little: only {agreeing} of {len(suns)} bright spots follow its track. "
            f"Check the site's latitude and longitude and the frames' dates. {_MORE_FRAMES}"
        )
    solar_s = (survey.times_s[fit.agrees] - ahead_s + site.site.longitude / 360 * DAY_S) % DAY_S
    span_h = np.ptp(np.sort(solar_s)[2:-2]) / HOUR_S  # two strays at either end do not count
    if span_h < MIN_SPAN_H:
        raise SunaheadError(
            f"The sun was seen over {span_h:.1f} hours of the day; {MIN_SPAN_H:g} are needed. {_MORE_FRAMES}"
        )
    return Track(fit, ahead_s)


def first_track(survey: Survey, site: Site) -> Track:
    """Return the lens at the site's clock offset or, if far more sightings agree there, at another hour."""
    hours_s = site.camera.clock_ahead_s + HOUR_S * np.array(sorted(range(-12, 13), key=abs))
    suns = sun_direction(site.site, survey.times_s - hours_s[:, None])
    agreeing = [_agreeing(survey, suns_then, survey.pixels) for suns_then in suns]
    best = int(np.argmax(agreeing))
    if agreeing[0] < 0.6 * agreeing[best] and (track := _try(survey, site, hours_s[best])):
        return track
    return fit_track(survey, site, site.camera.clock_ahead_s)


def upright_track(track: Track, sky: np.ndarray, survey: Survey, site: Site) -> Track:
    """Return the track at the whole hour, or zone offset, that keeps the sky above the horizon.

    A wrong clock turns the sun's track about the pole, just as a leaning camera does. The sun alone
    cannot tell them apart, but only the wrong clock tips the sky into the ground.
    """
    skew_deg = _skew_deg(track, sky)
    trusted = track.ahead_s == site.camera.clock_ahead_s
    if trusted and skew_deg < HARMLESS_SKEW_DEG:
        return track
    local = to_datetime(survey.times_s[-1]).astimezone(site.site.zone)
    zone_s = (local.replace(tzinfo=timezone.utc) - local).total_seconds()
    offsets_s = {track.ahead_s + hours * HOUR_S for hours in (-3, -2, -1, 1, 2, 3)} | {0, zone_s, -zone_s}
    near_s = sorted(ahead_s for ahead_s in offsets_s if 0 < abs(ahead_s - track.ahead_s) <= 3 * HOUR_S)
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
        if alone >= max(2 * MIN_SIGHTINGS, here.sum() / 2, 3 * track.fit.agrees[here].sum()):
            dates.append(f"{to_datetime(day * DAY_S):%Y-%m-%d}")
    return dates


def _try(survey: Survey, site: Site, ahead_s: float) -> Track | None:
    try:
        return fit_track(survey, site, float(ahead_s))
    except SunaheadError:
        return None


def _agreeing(survey: Survey, suns: np.ndarray, pixels: np.ndarray) -> int:
    fits = [rough_lens(suns, pixels, (survey.width, survey.height), mirrored) for mirrored in (False, True)]
    return max((int(fit.agrees.sum()) for fit in fits if fit), default=0)


def _skew_deg(track: Track, sky: np.ndarray) -> float:
    """Return the root mean square depth of the sky's pixels below the horizon, plus some of the tilt."""
    up = pixel_directions(track.fit.lens, sky.shape[1], sky.shape[0])[sky][:, 2]
    depth_deg = np.degrees(np.arcsin(up.clip(-1, 0)))
    return float(np.sqrt(np.mean(depth_deg**2))) + TILT_WEIGHT * track.fit.lens.tilt_deg
