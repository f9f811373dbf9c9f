"""One day at one site, the unit in which data is stored, split and scored."""

from dataclasses import dataclass, replace
from datetime import date as Date
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from sunahead import metrics
from sunahead.config.site import Site
from sunahead.files.power import PowerSeries
from sunahead.imaging.grid import GRID_PX, Sky
from sunahead.minutes import minute_means
from sunahead.sampling.history import AHEAD_MIN, PAST_MIN, SKY_HISTORY_MIN, History
from sunahead.scoring.cases import Truth
from sunahead.solar.footprint import footprint_m
from sunahead.solar.plant import Plant
from sunahead.solar.sun import DAY_S, sun_direction

MAX_ZENITH_DEG = 85.0  # for training, which also learns from a lower sun than is scored
MAX_FRAME_AGE_S = 300.0
EPOCH = Date(1970, 1, 1)
# A frame stays one object, which caches rely on, for as long as anything holds it and no longer.
_SKIES_IN_USE: "WeakValueDictionary[tuple[Day, int], Sky]" = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Day:
    """Rows are consecutive minutes, with PAST_MIN spare before the first case, AHEAD_MIN after the last."""

    site: Site
    date: str  # local, as 2017-03-14
    times_s: np.ndarray  # [minutes]
    power: np.ndarray  # [minutes] mean of the 60 s up to each time, in the plant's unit; NaN if unknown
    index: np.ndarray  # [minutes] the same as a clear-sky index
    clear_sky: np.ndarray  # [minutes] over the rating
    sun: np.ndarray  # [minutes, 3]
    frame_times_s: np.ndarray  # [frames] rising, on the meter's clock
    frames: np.ndarray  # [frames, GRID_PX, GRID_PX, 3] uint8, memory-mapped when stored
    visible: np.ndarray  # [GRID_PX, GRID_PX] bool
    # [minutes] Only where a source's readings are known not to be means of the 60 s up to their stamps,
    # as SKIPP'D's are not: the middle of the time that each row's power was really averaged over.
    power_middles_s: np.ndarray | None = None

    @property
    def name(self) -> str:
        return f"{self.site.site.name}/{self.date}"

    @cached_property
    def ceiling(self) -> float:
        """The AC limit over the rating."""
        plant = Plant(self.site)
        return plant.limit / plant.rating

    @cached_property
    def unclipped(self) -> np.ndarray:
        """[minutes] clear-sky power before the AC limit, over the rating."""
        if self.clear_sky.max() < self.ceiling:
            return self.clear_sky
        plant = Plant(self.site)
        return plant.unclipped(self.times_s) / plant.rating

    def meter(self) -> PowerSeries:
        """Return the known minutes as readings."""
        known = np.isfinite(self.power)
        return PowerSeries(self.times_s[known], self.power[known], np.zeros(known.sum(), bool))

    def weather(self) -> str:
        """Return "cloudy" or "clear" by the rule of `sunahead score`, or "unknown" without readings."""
        if not np.isfinite(self.power).any():
            return "unknown"
        return (
            "cloudy"
            if Truth(self.site, self.meter(), metrics.MAX_ZENITH_DEG).cloudy_days(self.times_s)
            else "clear"
        )

    def sky(self, number: int) -> Sky:
        number = range(len(self.frames))[number]
        return self._skies(number, number + 1)[0]

    def _skies(self, first: int, last: int) -> tuple[Sky, ...]:
        times_s = self.frame_times_s[first:last]
        suns = np.stack([np.interp(times_s, self.times_s, axis) for axis in self.sun.T], -1)
        return tuple(
            _SKIES_IN_USE.setdefault((self, number), Sky(time_s, self.frames[number], self.visible, sun))
            for number, time_s, sun in zip(range(first, last), times_s.tolist(), suns, strict=True)
        )

    def recent_frames(self, row: int) -> slice:
        """Return the numbers of the frames that a model is given at `times_s[row]`."""
        issued_s = self.times_s[row]
        return slice(*self.frame_times_s.searchsorted([issued_s - 60 * SKY_HISTORY_MIN, issued_s], "right"))

    def history(self, row: int, camera: bool = True) -> History:
        """Return what the Forecaster would hand a model at `times_s[row]`; without `camera`, no skies."""
        recent = self.recent_frames(row)
        skies = self._skies(recent.start, recent.stop) if camera else ()
        start, span = row + 1 - PAST_MIN, slice(row + 1 - PAST_MIN, row + 1 + AHEAD_MIN)
        return History(
            issued_s=float(self.times_s[row]),
            skies=skies,
            index=self.index[start : row + 1],
            clear_sky=self.clear_sky[span],
            sun=self.sun[span],
            unclipped=self.unclipped[span],
            ceiling=self.ceiling,
            footprint_m=footprint_m(self.site),
        )

    def index_at(self, times_s: ArrayLike) -> np.ndarray:
        """Interpolate the index at instants, such as a frame's. A minute's mean belongs to its middle."""
        middles_s = self.times_s - 30 if self.power_middles_s is None else self.power_middles_s
        return np.interp(np.asarray(times_s), middles_s, self.index)

    def future_index(self, row: int) -> np.ndarray:
        """Return the truth for minutes 1 to AHEAD_MIN after `row`."""
        return self.index[row + 1 : row + 1 + AHEAD_MIN]

    def cases(self, camera: bool = True, meter: bool = True) -> np.ndarray:
        """Return the rows to train or score on: the sun is up and some of the next hour's truth is known.

        With `camera` they also have a recent frame, and with `meter` a reading in their own minute.
        """
        rows = np.arange(PAST_MIN, len(self.times_s) - AHEAD_MIN)
        known = np.cumsum(np.isfinite(self.index))
        usable = (self.sun[rows, 2] > np.cos(np.radians(MAX_ZENITH_DEG))) & (
            known[rows + AHEAD_MIN] > known[rows]
        )
        if meter:
            usable &= np.isfinite(self.index[rows])
        if camera:
            stamps_s = np.r_[-np.inf, self.frame_times_s]
            latest_s = stamps_s[np.searchsorted(stamps_s, self.times_s[rows], "right") - 1]
            usable &= self.times_s[rows] - latest_s <= MAX_FRAME_AGE_S
        return rows[usable]


def make_day(
    site: Site,
    date: str,
    power_times_s: ArrayLike,
    power: ArrayLike,
    frame_times_s: ArrayLike = (),
    frames: np.ndarray | None = None,
    visible: np.ndarray | None = None,
) -> Day:
    """Build a day from readings at any rate (NaN if curtailed) and rectified frames, both in time order."""
    times_s = day_minutes_s(site, date)
    means = minute_means(power_times_s, power, times_s)
    plant = Plant(site)
    clear_sky = plant.clear_sky(times_s)
    return Day(
        site=site,
        date=date,
        times_s=times_s,
        power=means,
        index=plant.to_index(means, clear_sky),
        clear_sky=clear_sky / plant.rating,
        sun=sun_direction(site.site, times_s),
        frame_times_s=np.asarray(frame_times_s, float),
        frames=np.zeros((0, GRID_PX, GRID_PX, 3), np.uint8) if frames is None else frames,
        visible=np.zeros((GRID_PX, GRID_PX), bool) if visible is None else visible,
    )


def with_power_middles(day: Day, stamps_s: np.ndarray, middle_after_s: float) -> Day:
    """Note that the day's readings, stamped `stamps_s`, are means centred that long after their stamps."""
    after_row_s = minute_means(stamps_s, stamps_s, day.times_s) - day.times_s
    return replace(day, power_middles_s=day.times_s + np.nan_to_num(after_row_s) + middle_after_s)


def day_minutes_s(site: Site, date: str) -> np.ndarray:
    """Return the times of a day's rows: its daylight, and the spare rows either side."""
    midnight_s = (Date.fromisoformat(date) - EPOCH).days * DAY_S - _solar_offset_s(site)
    minutes_s = midnight_s + np.arange(0, DAY_S, 60.0)
    daylight_s = minutes_s[sun_direction(site.site, minutes_s)[:, 2] > 0]
    first_s, last_s = daylight_s[[0, -1]] if daylight_s.size else [midnight_s + DAY_S / 2] * 2
    return np.arange(first_s - 60 * PAST_MIN, last_s + 60 * AHEAD_MIN + 1, 60)


def dates_of(site: Site, times_s: ArrayLike) -> np.ndarray:
    """Return each time's date. Days part at solar midnight, so no zone can cut one's daylight in two."""
    days = (np.asarray(times_s, float) + _solar_offset_s(site)) // DAY_S
    return days.astype(np.int64).astype("datetime64[D]")


def _solar_offset_s(site: Site) -> int:
    return 60 * round(4 * site.site.longitude)
