"""A first look through the frames: where and when something like the sun was seen."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sunahead.calibration.disc import find_disc
from sunahead.calibration.lens_prior import LensPrior, prior_from_disc
from sunahead.calibration.sightings import STILL_SHARE, Sightings, are_white
from sunahead.calibration.sun_spot import find_spot
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.frames import FrameFiles, read_frame
from sunahead.imaging.hdr import develop
from sunahead.progress import track
from sunahead.solar.sun import DAY_S, sun_direction

WORK_HEIGHT_PX = 320
MAX_DAYS = 30
MAX_FRAMES, RIM_PICTURES = 1500, 12
# Frames darker than this share of the day's level are night, when the moon would pass for the sun.
DAYLIGHT_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Survey:
    """Times are the camera's stamps. Pixels are those of the pictures that `read_picture` returns."""

    width: int
    height: int
    daylight: list[FrameFiles]  # the frames looked at that are readable, of the usual size and not dark
    times_s: np.ndarray  # [sightings]
    pixels: np.ndarray  # [sightings, 2]
    looked_at: int
    skipped: list[str]  # why, for each frame that could not be used
    prior: LensPrior | None = None  # from the pictures' rim

    def sightings(self, site: Site, ahead_s: float) -> Sightings:
        suns = sun_direction(site.site, self.times_s - ahead_s)
        return Sightings((self.width, self.height), self.times_s, self.pixels, suns)


def read_picture(files: FrameFiles, site: Site) -> np.ndarray:
    return develop(read_frame(files, site, WORK_HEIGHT_PX), WORK_HEIGHT_PX)


def solar_days(site: Site, times_s: np.ndarray) -> np.ndarray:
    """Return day numbers that change at solar midnight."""
    return ((times_s + site.site.longitude / 360 * DAY_S) // DAY_S).astype(int)


def spread(items: Sequence | np.ndarray, count: int) -> list:
    """Return at most `count` items, evenly spaced."""
    return [items[round(n)] for n in np.linspace(0, len(items) - 1, min(count, len(items)))]


def survey_frames(frames: Sequence[FrameFiles], site: Site) -> Survey:
    """Look for the sun in frames spread over the latest MAX_DAYS days that have any."""
    days = solar_days(site, np.array([files.time.timestamp() for files in frames]))
    chosen = spread(frames[np.searchsorted(days, np.unique(days)[-MAX_DAYS:][0]) :], MAX_FRAMES)
    seen, skipped = [], []
    for files in track(chosen, "Looking for the sun"):
        try:
            picture = read_picture(files, site)
        except SunaheadError as error:
            skipped.append(str(error))
        else:
            seen.append((files, picture.shape[:2], picture[::4, ::4].mean(), find_spot(picture)))
    if not seen:
        raise SunaheadError(f"None of the frames can be read. {skipped[0]}")
    usual = Counter(shape for _, shape, _, _ in seen).most_common(1)[0][0]
    skipped += [f"{files.paths[0]} differs in size." for files, shape, _, _ in seen if shape != usual]
    dark = DAYLIGHT_SHARE * np.quantile([level for _, shape, level, _ in seen if shape == usual], 0.8)
    spots = {files: spot for files, shape, level, spot in seen if shape == usual and level >= dark}
    rows = [(files.time.timestamp(), spot.x, spot.y, spot.level) for files, spot in spots.items() if spot]
    table, size = np.array(rows).reshape(-1, 4), (usual[1], usual[0])
    table = table[~_stands_still(table[:, 0], table[:, 1:3] / min(usual))]
    table = table[are_white(table[:, 3])]
    disc = find_disc([read_picture(files, site) for files in spread(list(spots), RIM_PICTURES)])
    return Survey(
        *size, list(spots), table[:, 0], table[:, 1:3], len(chosen), skipped, prior_from_disc(disc, size)
    )


def _stands_still(times_s: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return which spots are in the same place hours apart, as lamps and reflections are."""
    apart_h = np.abs(times_s[:, None] - times_s) / 3600
    points = places @ [1, 1j]
    return ((apart_h > 0.75) & (apart_h < 12) & (np.abs(points[:, None] - points) < STILL_SHARE)).sum(1) >= 2
