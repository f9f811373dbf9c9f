"""Bringing series to the plant's unit and sign, and weeding out what cannot be a reading."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files import energy
from sunahead.files.daylight import DAY, NIGHT, sun_height
from sunahead.files.names import listed
from sunahead.files.options import PowerOptions
from sunahead.files.series import WARNING
from sunahead.files.tracks import Track, tidy
from sunahead.files.units import Unit, usual_units

# Shares of the rating. The first range is wide because a rating may have been entered wrong.
POSSIBLE, TYPICAL_PEAK = (-0.2, 3.0), (0.05, 1.6)
SUNNY_PEAK = (0.5, 1.6)  # of the rating times the sun's height
MAX_IMPOSSIBLE_SHARE = 0.05
MAX_STANDBY = 0.005  # of the rating, that inverters and transformers draw while idle
MAX_NIGHT_DRAW = 0.02  # of the rating; more is a load behind the same meter
_RELATIVE = re.compile(r"Wh? ?/ ?kWp?\b", re.IGNORECASE)
_FACTOR = re.compile(r"[(\[] ?(([x\u00d7*] ?10+|0[.,]0*1) ?[kM]?Wh?|[kM]?Wh? ?[x\u00d7*/] ?10+) ?[)\]]")


def rating_of(site: Site) -> float:
    return site.plant.total_dc_kw if site.plant else 1000.0


def to_power(track: Track, site: Site, options: PowerOptions, notes: list[str]) -> Track:
    """Return a series as power with one reading for each time, still in the file's unit."""
    if not (options.power_scale or options.power_unit):
        _check_scale(track, site)
    track = tidy(replace(track, values=np.clip(track.values, -1e200, 1e200) * _factor(options)), notes)
    if not (options.energy or (track.is_energy and not _is_misnamed_power(track, site))):
        if (options.stamped or track.is_range) and track.values.size > 1:
            is_start = options.stamped != "end"
            track = energy.as_means(track, energy.interval_lengths_s(track.times_s, is_start), is_start)
        return track
    energy.check_interval(track)
    if options.energy == "counter" if options.energy else energy.is_counter(track, site, rating_of(site)):
        if options.stamped == "start":  # each row has the count that its interval reached
            track = replace(track, times_s=track.times_s + energy.interval_lengths_s(track.times_s, True))
        return replace(energy.counter_power(track), form="counter")
    is_start = options.stamped == "start" if options.stamped else track.is_start
    return replace(energy.interval_power(track, is_start), form="interval", is_start=is_start)


def energy_notes(tracks: list[Track]) -> Iterator[str]:
    """Say how `to_power` understood energies, once for all the series that are alike."""
    titles = defaultdict(list)
    for track in tracks:
        if track.form == "counter":
            titles["an energy counter; the power is its rise. --energy"].append(track.title)
        elif track.form:
            edge = "start" if track.is_start else "end"
            titles[f"the energy of each interval, stamped at its {edge}. --stamped"].append(track.title)
    for meaning, alike in titles.items():
        yield f"read {listed([*dict.fromkeys(alike)], 3)} as {meaning} overrides."


def with_units(groups: list[list[Track]], site: Site, notes: list[str]) -> list[list[Track]]:
    """Give a unit to the series that name none: one for them all, as a dull day does not show it."""
    tracks = [track for group in groups for track in group]
    for is_energy in (False, True):
        alike = [track for track in tracks if bool(track.form) == is_energy]
        if unknown := [track for track in alike if track.unit is None]:
            peak = max(sum(_peak(track, site) for track in group if track in unknown) for group in groups)
            unit = _unit_by_size(peak, unknown[0], {t.unit for t in alike if t.unit}, site, notes)
            groups = [[replace(t, unit=unit) if t in unknown else t for t in group] for group in groups]
    return groups


def in_plant_unit(track: Track, site: Site, notes: list[str]) -> Track:
    """Return readings in kW, or W/m2 without a plant: none that is impossible, and zero for standby draw."""
    assert track.unit is not None
    values, rating = track.unit.to_base(track.values), rating_of(site)
    impossible = (values < POSSIBLE[0] * rating) | (values > POSSIBLE[1] * rating)
    is_misread = impossible.sum() > max(1, MAX_IMPOSSIBLE_SHARE * (values != 0).sum()) or impossible.all()
    if (is_misread and np.median(values[impossible]) < 0) or _counts_down(
        track, site, MAX_STANDBY * rating / track.unit.size
    ):
        raise SunaheadError(
            f"{(values < 0).sum()} readings are well below zero. "
            f"If the meter counts generation as negative, give --power-unit=-{track.unit.name}."
        )
    if is_misread:
        limit = f"far above the plant's {rating:g} kW" if site.plant else "too high for sunlight"
        remedy = "--power-unit, or correct plant.dc_kw in the site file" if site.plant else "--power-column"
        raise SunaheadError(
            f"read as {track.unit.name}, {impossible.sum()} readings are {limit}. "
            f"{_counter_advice(track)}Give the right {remedy}."
        )
    if site.plant and values.min() < 0:
        notes.extend(_negative_warnings(track.times_s[~impossible], values[~impossible], site))
    if track.form == "counter":  # a single jump is a counter that was exchanged or set
        impossible |= values > max(TYPICAL_PEAK[1] * rating, 1.5 * _high(values))
    if impossible.any():
        notes.append(f"readings left out as impossible for the site's rating: {impossible.sum()}.")
    return replace(track, values=np.maximum(values, 0)).take(~impossible)


def _negative_warnings(times_s: np.ndarray, power_kw: np.ndarray, site: Site) -> Iterator[str]:
    height, rating = sun_height(site.site, times_s), rating_of(site)
    night_kw = np.median(power_kw[height < NIGHT]) if (height < NIGHT).any() else 0
    is_low = (height > DAY) & (power_kw < min(-MAX_STANDBY * rating, 3 * night_kw))
    if night_kw < -MAX_NIGHT_DRAW * rating:
        yield (
            f"{WARNING}The night's readings are about {night_kw:.3g} kW, too much for standby. The "
            "meter probably counts consumption too. Choose the plant's own output with --power-column."
        )
    elif is_low.sum() > max(2, MAX_IMPOSSIBLE_SHARE * (height > DAY).sum()):
        yield (
            f"{WARNING}{is_low.sum()} readings by day are too far below zero for standby, and count as zero. "
            "The meter may count consumption too (--power-column), or some files count generation as "
            "negative. Read those by themselves, with --power-unit=-kW or -W."
        )


def _check_scale(track: Track, site: Site) -> None:
    """Refuse a heading whose unit is not the whole of it."""
    if site.plant and _RELATIVE.search(track.meaning):
        raise SunaheadError(
            f"{track.title} is for each kW of the plant. Give --power-scale {rating_of(site):g}."
        )
    if found := _FACTOR.search(track.meaning):
        raise SunaheadError(
            f"{track.title} has a factor in its unit, {found[0]}. Give it as in --power-scale 0.1."
        )


def _is_misnamed_power(track: Track, site: Site) -> bool:
    """Return whether a column called "solar energy", without a unit, fits the plant only as power."""
    if track.unit or energy.only_rises(track.values):
        return False
    possible = rating_of(site) * max(sun_height(site.site, track.times_s).max(), 0.3)
    shares = (
        _high(track.values) / possible * np.array([u.size for u in usual_units(False, site.plant is None)])
    )
    as_power, as_energy = (
        ((each > SUNNY_PEAK[0]) & (each < SUNNY_PEAK[1])).any()
        for each in (shares, shares * 3600 / track.step_s)
    )
    return bool(as_power and not as_energy)


def _factor(options: PowerOptions) -> float:
    try:
        scale = float((options.power_scale or "1").replace(",", "."))
    except ValueError:
        scale = np.nan
    if not 1e-12 <= abs(scale) <= 1e12:
        raise SunaheadError(f"--power-scale {options.power_scale} is no factor. Give a number such as 0.1.")
    return -scale if (options.power_unit or "").startswith("-") else scale


def _peak(track: Track, site: Site) -> float:
    """Return the size of a series' generation. Standby draw says nothing about the unit."""
    values = -track.values if _counts_down(track, site, 0) else track.values
    return _high(values)


def _high(values: np.ndarray) -> float:
    return float(np.quantile(values[values > 0], 0.98, method="lower")) if (values > 0).any() else 0.0


def _counts_down(track: Track, site: Site, standby: float) -> bool:
    """Return whether a series falls below zero by day, by more than `standby` and than it does at night."""
    if not (track.values < 0).any():
        return False
    height = sun_height(site.site, track.times_s)
    day, night = track.values[height > DAY], track.values[height < NIGHT]
    return (day < 0).sum() > day.size / 2 and _high(-day) > max(standby, 3 * _high(day), 3 * _high(-night))


def _unit_by_size(peak: float, track: Track, beside: set[Unit], site: Site, notes: list[str]) -> Unit:
    """Units lie a thousand apart, so at most one puts the peak where a plant of this rating has it."""
    units, rating = usual_units(bool(track.form), site.plant is None), rating_of(site)
    if site.plant is None or not peak:  # with no output at all, any unit gives zeros
        return units[0]
    for unit in beside if len(beside) == 1 else ():
        if peak * unit.size / rating <= TYPICAL_PEAK[1]:
            notes.append(f"{track.title} names no unit; read as {unit.name}, like the series beside it.")
            return unit
    for unit in units:
        if TYPICAL_PEAK[0] <= peak * unit.size / rating <= TYPICAL_PEAK[1]:
            notes.append(
                f"no unit is named; read as {unit.name}, which fits the rating. --power-unit overrides."
            )
            return unit
    sign = "=-" if _counts_down(track, site, 0) else " "
    raise SunaheadError(
        f"no unit is named for {track.title}, and a peak of {peak:g} does not show it for a plant of "
        f"{rating:g} kW. {_counter_advice(track)}"
        f"Give --power-unit{sign}{units[0].name}, {sign[1:]}{units[1].name} or {sign[1:]}{units[2].name}"
        + (
            ", as generation is counted as negative."
            if sign[1:]
            else ", and --power-scale for any other unit."
        )
    )


def _counter_advice(track: Track) -> str:
    if track.form == "interval":
        return f"If {track.title} is a counter, give --energy counter. Otherwise: "
    if track.form or track.values.size < 3 or not (np.ptp(track.values) and energy.only_rises(track.values)):
        return ""
    return f"{track.title} only rises: if it is an energy counter, give --power-unit kWh or Wh. Otherwise: "
