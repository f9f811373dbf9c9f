"""Saying, and drawing, how a recording was understood."""

from collections import Counter
from collections.abc import Sequence
from io import BytesIO

import numpy as np

from sunahead.config.site import Site
from sunahead.files.daylight import DAY, sun_height
from sunahead.files.frames import FrameFiles
from sunahead.files.names import listed
from sunahead.files.series import PowerSeries
from sunahead.files.zones import DAY_S
from sunahead.observations import to_datetime, to_seconds
from sunahead.solar.plant import Plant

GAP_INTERVALS, MIN_GAP_S = 2.5, 150
DRAWN_DAYS = 8
BLUE, ORANGE, GREY = "#1f6fb2", "#d9822b", "#8a94a3"


def describe_power(series: PowerSeries, site: Site) -> dict[str, str]:
    origin, plant, peak = series.origin, Plant(site), series.values.argmax()
    meaning = "means up to each stamp" if series.averaged else "as stamped"
    return {
        "Files": str(origin.files),
        "Series": listed(origin.series, 6),
        "Unit": listed(origin.units) + (" (not named in the file)" if origin.is_unit_guessed else ""),
        "Zone": listed(origin.zones),
        **_timing(series.times_s, "readings", site, series.interval_s, meaning),
        "Peak": f"{series.values[peak]:.5g} {plant.unit} at {_local(series.times_s[peak], site)}, "
        f"where clear sky gives {float(plant.clear_sky(series.times_s[peak])):.4g}",
        **({"Left out": listed(origin.unread, 6)} if origin.unread else {}),
        **({"Curtailed": f"{series.curtailed.sum()} readings"} if series.curtailed.any() else {}),
        **({"Also read": ", ".join(series.extras)} if series.extras else {}),
    }


def describe_frames(frames: Sequence[FrameFiles], site: Site, zone: str | None) -> dict[str, str]:
    size = Counter(len(frame.paths) for frame in frames).most_common(1)[0][0]
    typical = next(frame for frame in frames if len(frame.paths) == size)
    return {
        "Pictures": f"{size} a frame, such as {listed([path.name for path in typical.paths], 3)}",
        "Zone": f"{zone or site.site.timezone}, where the stamp names none",
        **_timing(_frame_times_s(frames, site), "frames", site, None, "as stamped"),
    }


def draw(series: PowerSeries | None, frames: Sequence[FrameFiles], site: Site, kind: str) -> bytes:
    """Return a picture of days from all over the recording against clear sky, with a tick for each frame."""
    from matplotlib.dates import DateFormatter, HourLocator
    from matplotlib.figure import Figure

    plant, frame_times_s = Plant(site), _frame_times_s(frames, site)
    times_s, values = (series.times_s, series.values) if series else (np.empty(0), np.empty(0))
    offset_s = 240 * site.site.longitude  # days part at solar midnight
    shown_s = np.concatenate([times_s[values > 0] if values.any() else times_s, frame_times_s])
    days, counts = np.unique((shown_s + offset_s) // DAY_S, return_counts=True)
    days = days[counts > 0.2 * np.median(counts)]
    days = days[np.unique(np.linspace(0, days.size - 1, DRAWN_DAYS).round().astype(int))]
    columns = min(2, days.size)
    figure = Figure((11, 1 + 2.2 * -(-days.size // columns)), layout="constrained")
    panels = figure.subplots(-(-days.size // columns), columns, sharey=True, squeeze=False).ravel()
    for axes, day in zip(panels, days, strict=False):
        minutes_s = day * DAY_S - offset_s + np.arange(0, DAY_S + 1, 300)
        rows, shots = (slice(*np.searchsorted(each, minutes_s[[0, -1]])) for each in (times_s, frame_times_s))
        axes.plot(_dates(minutes_s), plant.clear_sky(minutes_s), "--", color=GREY, label="clear sky")
        if series:
            axes.plot(_dates(times_s[rows]), values[rows], ".", color=BLUE, markersize=3, label="readings")
        if frames:
            axes.plot(
                _dates(frame_times_s[shots]), 0 * frame_times_s[shots], "|", color=ORANGE, label="frames"
            )
        axes.set(title=_local(minutes_s.mean(), site)[:10], ylabel=plant.unit)
        axes.xaxis.set_major_locator(HourLocator(range(0, 24, 3), tz=site.site.zone))
        axes.xaxis.set_major_formatter(DateFormatter("%H:%M", site.site.zone))
    for axes in panels[days.size :]:
        axes.set_visible(False)
    panels[0].legend(frameon=False)
    figure.supxlabel(f"time in {site.site.timezone}", fontsize="medium")
    stream = BytesIO()
    figure.savefig(stream, format=kind)
    return stream.getvalue()


def _timing(
    times_s: np.ndarray, noun: str, site: Site, interval_s: float | None, meaning: str
) -> dict[str, str]:
    lines = {"Span": f"{_local(times_s[0], site)} to {_local(times_s[-1], site)}, {times_s.size} {noun}"}
    if times_s.size == 1:
        return lines
    steps_s = np.diff(times_s)
    interval_s = interval_s or float(np.median(steps_s))
    # Only daylight counts, because many loggers sleep at night.
    grid_s = np.arange(times_s[0], times_s[-1] + 300, max(60, np.ptp(times_s) / 1e6))
    daylight_s = np.cumsum(sun_height(site.site, grid_s) > DAY) * (grid_s[1] - grid_s[0])
    lost_s = np.diff(np.interp(times_s, grid_s, daylight_s))
    gaps = np.flatnonzero(lost_s > max(GAP_INTERVALS * interval_s, MIN_GAP_S) - interval_s)
    lines |= {"Interval": f"{_duration(interval_s)}, {meaning}", "Gaps": "none in daylight"}
    if gaps.size:
        longest = gaps[lost_s[gaps].argmax()]
        lines["Gaps"] = (
            f"{gaps.size} in daylight, {_duration(lost_s[gaps].sum())} in all; the longest from "
            f"{_local(times_s[longest], site)} to {_local(times_s[longest + 1], site)}"
        )
    return lines


def _frame_times_s(frames: Sequence[FrameFiles], site: Site) -> np.ndarray:
    return np.array([to_seconds(frame.time) - site.camera.clock_ahead_s for frame in frames])


def _dates(times_s: np.ndarray) -> np.ndarray:
    return times_s.astype("int64").astype("datetime64[s]")


def _local(time_s: float, site: Site) -> str:
    return to_datetime(time_s).astimezone(site.site.zone).isoformat(" ", "minutes")


def _duration(seconds: float) -> str:
    if seconds > 5400:
        return f"{seconds / 3600:.1f} h"
    return f"{seconds / 60:.3g} min" if seconds >= 60 else f"{seconds:.3g} s"
