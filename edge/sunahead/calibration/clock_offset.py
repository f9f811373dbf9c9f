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
        index = _index(power, minutes_s, site)
        if (np.abs(np.diff(index)) > JUMP).sum() < MIN_JUMPS:
            continue
        sunny = spread(rows[sun_direction(site.site, times_s[rows])[:, 2] > LOWEST_SUN], MAX_FRAMES_A_DAY)
        looks = [_look(frames[row], times_s[row], site) for row in track(sunny, "Matching frames to power")]
        # A mean over the minute before a stamp belongs to the middle of that minute.
        match = _match(np.array([look for look in looks if look]).reshape(-1, 5), minutes_s - 30, index)
        total, used = total + match, used + 1
        for curve in (match, total):
            lag_s = LAGS_S[curve.argmax()]
            lead = curve.max() / max(curve[np.abs(LAGS_S - lag_s) > RIVAL_S].max(), 1e-9)
            if lead >= MIN_LEAD:
                return ClockOffset(round(site.camera.clock_ahead_s + lag_s), float(lead))
        if used == MAX_DAYS:
            break
    return None


def _index(power: PowerSeries, minutes_s: np.ndarray, site: Site) -> np.ndarray:
    """Return the clear-sky index, NaN where it says nothing about clouds."""
    values = minute_means(power.times_s, power.values, minutes_s)
    if np.isnan(values).all():
        return values
    plant = Plant(site)
    telling = minute_means(power.times_s, power.curtailed, minutes_s) == 0
    telling &= sun_direction(site.site, minutes_s)[:, 2] > LOWEST_SUN
    return np.where(telling, plant.to_index(values, plant.clear_sky(minutes_s)), np.nan)


def _look(files: FrameFiles, time_s: float, site: Site) -> list[float] | None:
    """Return the time and four levels that follow the sunshine: core, halo, whole picture, dark parts.

    Automatic exposure darkens the picture when the sun comes out, while flare lifts its dark parts.
    """
    try:
        picture = read_picture(files, site)
    except SunaheadError:
        return None
    grey, lens = brightness(picture), site.camera.lens or Lens()
    x, y = to_pixels(lens, sun_direction(site.site, time_s), grey.shape[1], grey.shape[0])
    rows, columns = np.ogrid[: grey.shape[0], : grey.shape[1]]
    from_sun_deg = 90 * np.hypot(columns - x, rows - y) / (lens.horizon_radius * grey.shape[0])
    core, halo = grey[from_sun_deg < 6], grey[(from_sun_deg > 6) & (from_sun_deg < 12)]
    if not core.size or not halo.size:
        return None
    brightest = np.sort(core)[-1 - core.size // 10 :]
    return [
        time_s,
        brightest.mean(),
        halo.mean(),
        grey.mean(),
        picture[grey <= np.quantile(grey, 0.2)].mean(),
    ]


def _match(looks: np.ndarray, times_s: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return, for each lag, how much of the index's changes the changes between frames explain (n R2).

    Changes are squashed, so that many small agreements count for more than one large coincidence.
    """
    close = np.diff(looks[:, 0]) < MAX_GAP_S
    if close.sum() < MIN_FRAMES:
        return np.zeros(LAGS_S.size)
    seen = np.diff(looks[:, 1:], axis=0)[close]
    seen = np.tanh(seen / (2 * seen.std(0) + 1e-9))
    basis, strength, _ = np.linalg.svd(seen - seen.mean(0), full_matrices=False)
    metered = np.diff(np.interp(looks[:, 0] - LAGS_S[:, None], times_s, index))[:, close]
    metered = np.tanh(np.nan_to_num(metered) / 0.3)
    explained = ((metered @ basis[:, strength > 1e-6]) ** 2).sum(1)
    return close.sum() * explained / np.maximum((metered**2).sum(1), 1e-9)
