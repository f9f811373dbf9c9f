"""What every import format is read into, and the one way from there to days."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.frames import FrameFiles, read_frame
from sunahead.files.power import PowerSeries
from sunahead.imaging.grid import Sky
from sunahead.imaging.rectify import Rectifier
from sunahead.observations import Frame, to_seconds
from sunahead.solar.sun import sun_direction
from sunahead_train.data.day import Day, dates_of, day_minutes_s, make_day, with_power_middles

NO_POWER = PowerSeries(np.empty(0), np.empty(0), np.empty(0, bool))  # for a camera without a meter

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Recording:
    power: PowerSeries
    stamps_s: np.ndarray  # [frames] rising, on the camera's clock; empty without a camera
    read: Callable[[int], Frame]  # by place in `stamps_s`; raises SunaheadError for a damaged frame
    # For readings that are not means up to their stamps: how long after its stamp each one's middle lies.
    power_middle_after_s: float | None = None


def recording_of_files(frames: Sequence[FrameFiles], power: PowerSeries, site: Site) -> Recording:
    stamps_s = np.array([to_seconds(files.time) for files in frames])
    return Recording(power, stamps_s, lambda number: read_frame(frames[number], site))


def days_of(recording: Recording, site: Site) -> dict[str, Callable[[], Day]]:
    """Return, by date, a function that builds each usable day. One day is in memory at a time."""
    dates = (
        _dates_with_power(recording, site) if recording.power.times_s.size else _frame_dates(recording, site)
    )
    if not dates:
        raise SunaheadError(
            "No frame is in daylight. Check the site's position and timezone, or give --frame-timezone."
        )
    rectify = Rectifier(site)
    return {date: partial(_build_day, recording, site, rectify, date) for date in sorted(dates)}


def _frame_dates(recording: Recording, site: Site) -> set[str]:
    return _daylight_dates(site, recording.stamps_s - site.camera.clock_ahead_s)


def _dates_with_power(recording: Recording, site: Site) -> set[str]:
    power_dates = _daylight_dates(site, recording.power.times_s[~recording.power.curtailed])
    if not power_dates:
        raise SunaheadError(
            "No reading is both in daylight and uncurtailed. Check the site's latitude, longitude and "
            "timezone, or give --power-timezone."
        )
    dates = power_dates
    if recording.stamps_s.size:
        frame_dates = _frame_dates(recording, site)
        dates = power_dates & frame_dates
        if not dates:
            raise SunaheadError(
                f"No day has both frames ({_span(frame_dates)}) and power ({_span(power_dates)}) in "
                "daylight. Check the paths, and the zones with --frame-timezone and --power-timezone."
            )
        for lacking, alone in (("power", frame_dates - dates), ("frames", power_dates - dates)):
            if alone:
                log.warning("Days left out for want of %s: %d (%s).", lacking, len(alone), _span(alone))
    return dates


def _daylight_dates(site: Site, times_s: np.ndarray) -> set[str]:
    minutes_s = 60 * np.unique(times_s // 60)
    daylight_s = minutes_s[sun_direction(site.site, minutes_s)[:, 2] > 0]
    return set(map(str, np.unique(dates_of(site, daylight_s))))


def _span(dates: set[str]) -> str:
    return " to ".join(sorted({min(dates), max(dates)})) if dates else "none"


def _build_day(recording: Recording, site: Site, rectify: Rectifier, date: str) -> Day:
    first_s, last_s = day_minutes_s(site, date)[[0, -1]]
    power = recording.power
    rows = np.arange(*np.searchsorted(power.times_s, [first_s - 60, last_s], "right"))
    rows = rows[~power.curtailed[rows]]
    readings = (power.times_s[rows], power.values[rows])
    numbers = range(
        *np.searchsorted(recording.stamps_s, np.add([first_s, last_s], site.camera.clock_ahead_s))
    )
    skies = list(_skies(recording, rectify, numbers, date))
    if not skies:
        return make_day(site, date, *readings)
    frames = np.stack([sky.rgb for sky in skies])
    day = make_day(site, date, *readings, [sky.time_s for sky in skies], frames, skies[-1].visible)
    after_s = recording.power_middle_after_s
    return day if after_s is None else with_power_middles(day, readings[0], after_s)


def _skies(recording: Recording, rectify: Rectifier, numbers: range, date: str) -> Iterator[Sky]:
    faults, previous = [], None
    for number in numbers:
        try:
            sky = rectify(recording.read(number))
        except SunaheadError as error:
            faults.append(str(error))
            continue
        # A frozen camera would teach that clouds stand still.
        if previous is None or not np.array_equal(sky.rgb, previous.rgb):
            yield sky
        previous = sky
    if faults:
        log.warning("%s: unusable frames left out: %d, first: %s", date, len(faults), faults[0])
