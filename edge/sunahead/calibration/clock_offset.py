"""The offset between the camera's clock and the meter's, from the moments at which clouds cross the sun."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sunahead.calibration.sun_spot import brightness
from sunahead.calibration.survey import read_picture, solar_days, spread
from sunahead.config.lens import Lens
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.frames import FrameFiles
from sunahead.files.power import PowerSeries
from sunahead.imaging.lens import to_pixels
from sunahead.minutes import minute_means
from sunahead.progress import track
from sunahead.solar.plant import Plant
from sunahead.solar.sun import sun_direction

LAGS_S = np.arange(-4500, 4501, 10)
LOWEST_SUN = np.sin(np.radians(10))
MAX_DAYS, MAX_FRAMES_A_DAY, MIN_FRAMES = 7, 720, 40
MAX_GAP_S = 600
HALO_DEG = 12
CLOCK_ERROR_S = 60.0  # readings come a minute apart, and the array stands some way from the camera
# A day is cloudy enough if the clear-sky index jumps this far from one minute to the next this often.
JUMP, MIN_JUMPS = 0.02, 10
# The best lag must explain this many times more than any that is over RIVAL_S away from it.
MIN_LEAD, RIVAL_S = 1.7, 300


@dataclass(frozen=True)
class ClockOffset:
    ahead_s: int
    lead: float  # over the best rival


def find_clock_offset(frames: Sequence[FrameFiles], power: PowerSeries, site: Site) -> ClockOffset | None:
    """Return the offset on the latest days that show one, searched around the site's own.

    The site's lens must fit the frames at the site's offset. Clocks drift, so older days count only
    when the newer ones do not suffice.
    """
    assert site.camera.lens is not None
    times_s = np.array([files.time.timestamp() for files in frames]) - site.camera.clock_ahead_s
    days, total, used = solar_days(site, times_s), np.zeros(LAGS_S.size), 0
    for day in np.unique(days)[::-1]:
        rows = np.flatnonzero(days == day)
        minutes_s = np.arange(times_s[rows[0]] + LAGS_S[0], times_s[rows[-1]] + LAGS_S[-1], 60) // 60 * 60
        index = clear_sky_index(power, minutes_s, site)
        if not is_cloudy(index):
            continue
        sunny = spread(rows[sun_direction(site.site, times_s[rows])[:, 2] > LOWEST_SUN], MAX_FRAMES_A_DAY)
        looks = [_look(frames[row], times_s[row], site) for row in track(sunny, "Matching frames to power")]
        # A mean over the minute before a stamp belongs to the middle of that minute.
        match = match_lags(np.array([look for look in looks if look]).reshape(-1, 5), minutes_s - 30, index)
        total, used = total + match, used + 1
        if found := best_lag(match) or best_lag(total):
            return ClockOffset(round(site.camera.clock_ahead_s + found[0]), found[1])
        if used == MAX_DAYS:
            break
    return None


def clear_sky_index(power: PowerSeries, minutes_s: np.ndarray, site: Site) -> np.ndarray:
    """Return the clear-sky index, NaN where it says nothing about clouds."""
    values = minute_means(power.times_s, power.values, minutes_s)
    if np.isnan(values).all():
        return values
    plant = Plant(site)
    telling = minute_means(power.times_s, power.curtailed, minutes_s) == 0
    telling &= sun_direction(site.site, minutes_s)[:, 2] > LOWEST_SUN
    return np.where(telling, plant.to_index(values, plant.clear_sky(minutes_s)), np.nan)


def _look(files: FrameFiles, time_s: float, site: Site) -> list[float] | None:
    try:
        picture = read_picture(files, site)
    except SunaheadError:
        return None
    levels = sunshine_levels(picture, site.camera.lens or Lens(), sun_direction(site.site, time_s))
    return levels and [time_s, *levels]


def sunshine_levels(picture: np.ndarray, lens: Lens, sun: np.ndarray) -> list[float] | None:
    """Return four levels that follow the sunshine: core, halo, whole picture, dark parts.

    Automatic exposure darkens the picture when the sun comes out, while flare lifts its dark parts.
    """
    grey = brightness(picture)
    x, y = to_pixels(lens, sun, grey.shape[1], grey.shape[0])
    reach_px = HALO_DEG / 90 * lens.horizon_radius * grey.shape[0]
    rows, columns = (
        np.flatnonzero(np.abs(np.arange(n) - at) < reach_px) for n, at in zip(grey.shape, (y, x), strict=True)
    )
    near, from_sun = grey[np.ix_(rows, columns)], np.hypot(columns - x, rows[:, None] - y) / reach_px
    core, halo = near[from_sun < 0.5], near[(from_sun > 0.5) & (from_sun < 1)]
    if not core.size or not halo.size:
        return None
    brightest, levels = np.sort(core)[-1 - core.size // 10 :], np.sort(picture[::3, ::3].sum(-1), axis=None)
    return [brightest.mean(), halo.mean(), levels.mean(), levels[: levels.size // 5].mean()]


def best_lag(match: np.ndarray) -> tuple[int, float] | None:
    """Return the lag in seconds that `match_lags` favours and its lead over its rivals, if that is enough."""
    lag_s = int(LAGS_S[match.argmax()])
    lead = match.max() / max(match[np.abs(LAGS_S - lag_s) > RIVAL_S].max(), 1e-9)
    return (lag_s, float(lead)) if lead >= MIN_LEAD else None


def is_cloudy(index: np.ndarray) -> bool:
    return bool((np.abs(np.diff(index)) > JUMP).sum() >= MIN_JUMPS)


def match_lags(looks: np.ndarray, times_s: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return, for each lag, how much of the index's changes the changes between frames explain (n R2).

    Changes are squashed, so that many small agreements count for more than one large coincidence.
    """
    close = np.diff(looks[:, 0]) < MAX_GAP_S
    if close.sum() < MIN_FRAMES or not is_cloudy(index):
        return np.zeros(LAGS_S.size)
    seen = np.diff(looks[:, 1:], axis=0)[close]
    seen = np.tanh(seen / (2 * seen.std(0) + 1e-9))
    basis, strength, _ = np.linalg.svd(seen - seen.mean(0), full_matrices=False)
    metered = np.diff(np.interp(looks[:, 0] - LAGS_S[:, None], times_s, index))[:, close]
    metered = np.tanh(np.nan_to_num(metered) / 0.3)
    explained = ((metered @ basis[:, strength > 1e-6]) ** 2).sum(1)
    return close.sum() * explained / np.maximum((metered**2).sum(1), 1e-9)
