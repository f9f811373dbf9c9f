"""Holding a recording's frames against the sun, which shows names in another zone."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import tzinfo

import numpy as np

from sunahead.calibration.sun_spot import find_sun
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.daylight import sun_height
from sunahead.files.frames import FrameFiles, read_frame, spread
from sunahead.files.sun_checks import likely_shift_s, shift_advice
from sunahead.files.zones import DAY_S, parse_zone
from sunahead.imaging.lens import to_directions
from sunahead.observations import to_seconds
from sunahead.solar.sun import sun_direction

SAMPLE_FRAMES, SAMPLE_PX = 40, 128
DEEP_NIGHT = np.sin(np.radians(-12))  # nautical twilight has ended
BRIGHT_SHARE = 0.6  # of the level by day. A long exposure of the night sky stays under it
MIN_BRIGHT_LEVEL = 60
# A spot is the sun if it lies on the day's path, and others agree on how far along it has come.
PATH_DEG, AGREEMENT_S, MIN_SHIFT_S = 7.0, 1200, 2400


def frame_warnings(frames: Sequence[FrameFiles], site: Site, zone_name: str | None = None) -> Iterator[str]:
    """Yield plain warnings from a sample of the frames, whose stamps were read in the named zone."""
    zone = parse_zone(zone_name or site.site.timezone, "--frame-timezone")
    stamps_s, levels, sightings = [], [], []
    for files in spread(frames, SAMPLE_FRAMES):
        with suppress(SunaheadError):  # it is reported when its turn comes
            images = read_frame(files, site, SAMPLE_PX).images
            picture = sorted(images, key=np.mean)[len(images) // 2]
            picture = np.ascontiguousarray(
                picture[:: (stride := max(1, len(picture) // (2 * SAMPLE_PX))), ::stride]
            )
            height, width = picture.shape[:2]
            stamps_s.append(to_seconds(files.time) - site.camera.clock_ahead_s)
            levels.append(
                np.median(
                    picture[height // 3 : 2 * height // 3 + 1, width // 3 : 2 * width // 3 + 1].max(axis=2)
                )
            )
            if site.camera.lens and (spot := find_sun(picture)):
                sightings.append(
                    (stamps_s[-1], *to_directions(site.camera.lens, np.array(spot), width, height))
                )
    if not stamps_s:
        return
    if shift_s := _shift_of_the_sun_s(np.array(sightings).reshape(-1, 4), site):
        yield (
            f"The sun is not where it should be: it stands where it is {abs(shift_s) / 3600:.1f} hours "
            f"{'after' if shift_s > 0 else 'before'} the frames' stamps. If they are in another zone, give "
            f"{shift_advice(shift_s, stamps_s[0], zone, '--frame-timezone')}. "
            "Otherwise check camera.clock_ahead_s and camera.lens."
        )
    elif warning := _night_warning(np.array(stamps_s), np.array(levels), site, zone):
        yield warning


def _shift_of_the_sun_s(sightings: np.ndarray, site: Site) -> float:
    """Return what to add to the stamps of [spots, time and direction] to put the sun there; 0 if in doubt."""
    if len(sightings) < 2:
        return 0.0
    seen = _equatorial(sightings[:, 1:], site)
    expected = _equatorial(sun_direction(site.site, sightings[:, 0]), site)
    shifts_s = ((seen[0] - expected[0]) / (2 * np.pi) + 0.5) % 1 * DAY_S - DAY_S / 2
    shifts_s = shifts_s[np.abs(seen[1] - expected[1]) < np.radians(PATH_DEG)]
    agreeing = np.abs(shifts_s - shifts_s[:, None]) < AGREEMENT_S
    if agreeing.sum(axis=1).max(initial=0) < max(min(3, len(sightings)), len(sightings) / 2):
        return 0.0
    shift_s = float(np.median(shifts_s[agreeing[agreeing.sum(axis=1).argmax()]]))
    return shift_s if abs(shift_s) >= MIN_SHIFT_S else 0.0


def _equatorial(directions: np.ndarray, site: Site) -> tuple[np.ndarray, np.ndarray]:
    """Return the hour angle and the declination, in radians, of directions [n, 3] as east, north, up."""
    (east, north, up), latitude = directions.T, np.radians(site.site.latitude)
    to_pole = north * np.cos(latitude) + up * np.sin(latitude)
    to_meridian = up * np.cos(latitude) - north * np.sin(latitude)
    return np.arctan2(-east, to_meridian), np.arcsin(np.clip(to_pole, -1, 1))


def _night_warning(stamps_s: np.ndarray, levels: np.ndarray, site: Site, zone: tzinfo) -> str | None:
    is_bright = levels > max(MIN_BRIGHT_LEVEL, BRIGHT_SHARE * np.quantile(levels, 0.8))
    height = sun_height(site.site, stamps_s)
    at_night = is_bright[height < DEEP_NIGHT]
    if not at_night.any() or at_night.mean() < 0.2:
        return None
    # A camera that exposes for the stars is bright at every hour, which says nothing about its clock.
    is_always_bright = is_bright.all() and np.unique(stamps_s % DAY_S // 10800).size == 8
    if is_always_bright:
        return None
    shift_s = likely_shift_s(site, stamps_s, is_bright)
    option = shift_advice(shift_s, stamps_s[0], zone, "--frame-timezone") if shift_s else "--frame-timezone"
    return (
        f"{at_night.sum()} of {at_night.size} sampled frames that are stamped at night are bright. "
        f"The stamps are probably in another zone: give {option}. Otherwise check the site's longitude."
    )
