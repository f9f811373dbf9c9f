"""Holding readings against the sun, which shows most ways of misreading a file."""

from collections.abc import Iterator
from datetime import timedelta, tzinfo

import numpy as np

from sunahead.config.site import Site
from sunahead.files.daylight import NIGHT, sun_height
from sunahead.files.energy import HOUR_S, only_rises
from sunahead.files.names import names_energy, names_power
from sunahead.files.series import PowerSeries
from sunahead.files.zones import AS_STAMPED, DAY_S, parse_zone
from sunahead.observations import to_datetime
from sunahead.solar.plant import Plant

LIT = 0.01  # of the peak. Skylight gives this much soon after sunrise, whichever way the modules face
LIT_HEIGHT = 0.03  # the sine of the sun's elevation at which it does
NIGHT_POWER, NIGHT_SHARE = 0.02, 0.05  # of the rating, and of the night's readings
SHIFTS_S = np.arange(-12 * HOUR_S, 12 * HOUR_S, 300)
MIN_SHIFT_S = 2400  # less than this can be a hill in the east
MIN_LEVELS = 30  # readings that take fewer values are too coarse to show the first light
MIN_GAIN = 0.015  # share of the lit readings that a shift must put right
BLOCK_DAYS, MAX_BLOCKS, BLOCK_READINGS = 10, 40, 800
BRIGHTEST_DAYS = 5
HIGHEST_PEAK = 1.5  # of clear sky; cloud edges and cold reach about 1.4
# Of clear sky, by the number of days that it takes to expect a peak as high in the dullest climate.
LOWEST_PEAK = {45: 0.6, 10: 0.2, 0: 0.08}
DULL = 0.55  # of clear sky; a day below this is under cloud, or is read wrong
# Cloud that dims a day so much also varies: over so many hours, by more than this share of the usual index.
STEADY_H, STEADY_SPREAD = 5, 0.25
MAX_TURNS, MIN_ROUNDS = 12, 5  # of series that take turns in one column
ZIGZAG = 0.05  # of the mean; smaller steps between readings are a meter's last digit
MIN_DAWNS = 3  # fewer cannot place the day to within a quarter hour
FAINT_DAY = 0.003  # of the peak: what kW look like when read as W


def power_warnings(series: PowerSeries, site: Site) -> Iterator[str]:
    """Yield plain warnings, each with its likely cause and the option that settles it."""
    plant = Plant(site)
    middles_s = series.times_s - (series.interval_s or 0) / 2 * series.averaged
    height = sun_height(site.site, middles_s)
    if _is_counter(series, height, plant):
        yield (
            "The readings only rise, whatever the sun does. If they are an energy counter, "
            "give --energy counter and its unit, as in --power-unit kWh."
        )
        return
    if count := _series_in_turn(series.values):
        yield (
            f"The readings zigzag, as if {count} series took turns. Name the column that parts them with "
            "--series-column, or export each by itself."
        )
    if shift := _shift_warning(series, middles_s, site) or _start_warning(series, middles_s, site):
        yield shift
        return
    night = series.values[sun_height(site.site, [middles_s - 1800, middles_s + 1800]).max(axis=0) < NIGHT]
    if (share := (night > NIGHT_POWER * plant.rating).sum() / max(1, night.size)) > NIGHT_SHARE:
        yield (
            f"{100 * share:.0f} % of the night's readings are above zero, to {night.max():.4g} {plant.unit}. "
            "The stamps may be in another zone (--power-timezone), the site's longitude may have the "
            "wrong sign, or the column may hold consumption or a battery (--power-column)."
        )
    yield from _peak_warnings(series, middles_s, height, plant, site)


def likely_shift_s(site: Site, times_s: np.ndarray, is_lit: np.ndarray) -> float:
    """Return what to add to the stamps so that light and dark fall as the sun has them; 0 if they already do.

    Only dawn and dusk count. The hour of the peak says more about the modules' azimuth than about the clock.
    """
    # At random, because an even stride could meet every day at the same hours.
    rows = np.random.default_rng(0).choice(times_s.size, min(times_s.size, BLOCK_READINGS), replace=False)
    is_up = sun_height(site.site, times_s[rows], SHIFTS_S[:, None]) > LIT_HEIGHT
    wrong = (is_up != is_lit[rows]).sum(axis=1)  # [shifts]
    margin = max(1, MIN_GAIN * is_lit[rows].sum())
    unshifted = SHIFTS_S.size // 2
    # Dark by day may be snow or an outage. Only light before sunrise or after sunset proves a shift.
    if wrong[unshifted] - wrong.min() <= margin or not (is_lit[rows] & ~is_up[unshifted]).any():
        return 0.0
    best = SHIFTS_S[wrong <= wrong.min() + margin / 2]
    is_pinned = np.ptp(best) <= 3 * HOUR_S and wrong.min() <= 0.25 * is_lit[rows].sum()
    return float(best.mean()) if is_pinned else 0.0


def shift_advice(shift_s: float, time_s: float, zone: tzinfo, option: str) -> str:
    """Return the option for the zone in which stamps that were read in `zone` would fit the sun."""
    own = to_datetime(time_s).astimezone(zone).utcoffset() or timedelta()
    minutes = round(own.total_seconds() / 60) - 60 * round(shift_s / HOUR_S)
    minutes = 0 if abs(own.total_seconds() - shift_s) < 1500 else minutes
    return (
        f"{option}=UTC"
        if not minutes
        else f"{option}={'-+'[minutes > 0]}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    )


def _is_counter(series: PowerSeries, height: np.ndarray, plant: Plant) -> bool:
    values, rises = series.values, np.diff(series.values)
    if series.averaged or (rises > 0).sum() < 5 or not only_rises(values):
        return False
    holds = (rises >= 0) & (values[1:] >= np.median(values)) & (values[1:] > 0)
    through_evening = -np.minimum(np.diff(height), 0)[holds].sum() > 0.3
    stays_at_night = (
        (values[height < NIGHT] > NIGHT_POWER * plant.rating).mean() > 0.2
        if (height < NIGHT).any()
        else False
    )
    # A lifetime's kWh that were taken for W hardly move, yet their rise is just what the plant would give.
    as_power = (
        1000 * np.median(rises / np.diff(series.times_s)) * HOUR_S / (plant.rating * max(height.max(), 0.1))
    )
    creeps = (
        plant.unit == "kW"
        and series.origin.is_unit_guessed
        and np.ptp(values) < 0.02 * values.max()
        and 0.1 < as_power < 1.5
    )
    is_clipped = np.count_nonzero(rises) < 0.05 * rises.size
    return bool(((through_evening or stays_at_night) and not is_clipped) or creeps)


def _series_in_turn(values: np.ndarray) -> int | None:
    """Return after how many readings one is far more alike than the very next, which no sky brings about."""
    for count in range(2, min(MAX_TURNS, values.size // MIN_ROUNDS) + 1):
        to_next, to_turn = np.abs(np.diff(values)), np.abs(values[count:] - values[:-count])
        margin = 2 if values.size >= 2 * MIN_ROUNDS * count else 4  # few readings zigzag by chance
        if margin * to_turn.mean() < to_next.mean() and to_next.mean() > ZIGZAG * values.mean():
            return count
    return None


def _start_warning(series: PowerSeries, middles_s: np.ndarray, site: Site) -> str | None:
    """Notice means that are stamped from 00:00 to 23:45, if dawn and dusk agree that these are starts."""
    interval_s, values = series.interval_s or 0, series.values
    ends_s = series.times_s[0], series.times_s[-1] + interval_s
    is_whole_days = all(f"{to_datetime(end_s).astimezone(site.site.zone):%H%M}" == "0000" for end_s in ends_s)
    if not (series.averaged and interval_s >= 900 and is_whole_days):
        return None
    level = 2 * LIT * np.quantile(values, 0.99)
    rows = np.flatnonzero(np.diff(values > level) & (np.diff(middles_s) < 2 * interval_s))
    rises = values[rows + 1] - values[rows]
    crossings_s = middles_s[rows] + (level - values[rows]) / rises * interval_s
    dawns_s, dusks_s = crossings_s[rises > 0], crossings_s[rises < 0]
    if min(dawns_s.size, dusks_s.size) < MIN_DAWNS:
        return None
    as_ends, as_starts = (
        abs(np.median(sun_height(site.site, dawns_s, s)) - np.median(sun_height(site.site, dusks_s, s)))
        for s in (0, interval_s)
    )
    if as_starts >= as_ends / 2:
        return None
    return "Dawn and dusk fit better if the stamps are the starts of intervals. If so, give --stamped start."


def _shift_warning(series: PowerSeries, middles_s: np.ndarray, site: Site) -> str | None:
    is_lit = series.values > LIT * np.quantile(series.values, 0.99)
    # In blocks of days, because a logger that ignores daylight saving is right for half the year.
    blocks = np.split(
        np.arange(is_lit.size),
        np.flatnonzero(np.diff((middles_s - middles_s[0]) // (BLOCK_DAYS * DAY_S))) + 1,
    )
    blocks = blocks[:: 1 + len(blocks) // MAX_BLOCKS]
    interval_s = series.interval_s or 0
    shifts_s = np.array([likely_shift_s(site, middles_s[rows], is_lit[rows]) for rows in blocks])
    least_s: float = MIN_SHIFT_S
    if series.averaged and np.unique(series.values.round(6)).size < min(MIN_LEVELS, is_lit.sum() / 2):
        least_s += interval_s  # a coarse counter takes a while to its first tick
    elif series.averaged and interval_s >= 900:  # so that stamps at the start are noticed
        least_s = min(least_s, 0.7 * interval_s)
    is_off = np.abs(shifts_s) >= least_s
    if is_off.sum() <= len(blocks) / 5:
        return None
    shift_s, first_s = float(np.median(shifts_s[is_off])), middles_s[blocks[is_off.argmax()][0]]
    size = (
        f"{abs(shift_s) / HOUR_S:.1f} hours"
        if abs(shift_s) > 5000
        else f"{5 * round(abs(shift_s) / 300)} minutes"
    )
    when = "" if is_off.all() else f" in {100 * is_off.mean():.0f} % of the recording"
    found = (
        f"The day in the readings comes about {size} {'before' if shift_s > 0 else 'after'} the sun's{when}. "
    )
    if interval_s >= 900 and abs(shift_s - interval_s * (1 if series.averaged else 0.5)) <= interval_s / 2:
        return f"{found}If the stamps are the starts of intervals, give --stamped start."
    zone = series.origin.zones[0] if series.origin.zones else AS_STAMPED
    if zone == AS_STAMPED:
        return (
            f"{found}If the stamps state a wrong offset, as when local time ends in Z, give --offsets ignore "
            "and their real --power-timezone. Otherwise check the logger's clock and the site's longitude."
        )
    option = shift_advice(shift_s, first_s, parse_zone(zone, ""), "--power-timezone")
    cause = "ignores daylight saving or keeps another zone" if abs(shift_s) < 5000 else "keeps another zone"
    return f"{found}The logger probably {cause}: give {option}. Otherwise check the site's longitude."


def _peak_warnings(
    series: PowerSeries, middles_s: np.ndarray, height: np.ndarray, plant: Plant, site: Site
) -> Iterator[str]:
    rows = np.flatnonzero((height > min(0.2, 0.7 * height.max())) & (height > 0.1) & ~series.curtailed)
    if not rows.size:
        return
    days = (middles_s[rows] + 240 * site.site.longitude) // DAY_S
    by_day = np.split(rows, np.flatnonzero(np.diff(days)) + 1)
    peaks = np.array([np.quantile(series.values[day], 0.95) for day in by_day])
    brightest = np.argsort(peaks)[-BRIGHTEST_DAYS:]
    clear = [np.quantile(plant.clear_sky(middles_s[by_day[n]]), 0.95) for n in brightest]
    shares = peaks[brightest] / np.maximum(clear, 0.02 * plant.rating)
    lowest = next(share for count, share in LOWEST_PEAK.items() if len(by_day) > count)
    rating = ", or correct plant.dc_kw" if site.plant else ""
    if not peaks.any():
        yield "The readings are zero all day. If there was sun, check --power-column and its sign."
    elif shares.max() < lowest:
        cause = "one inverter of several (--series)" if site.plant else "a sensor's millivolts"
        percent = 100 * shares.max()
        yield (
            f"The peak is {percent:.{0 if percent > 0.7 else 2}f} % of clear sky. Unless it was that dark, "
            f"the numbers are in another unit, or are {cause}. "
            f"Give --power-unit or --power-scale{rating}."
        )
    elif shares.max() < DULL and (why := _why_not_dull(series, middles_s, by_day[brightest[-1]], plant)):
        yield f"The peak is {100 * shares.max():.0f} % of clear sky. {why}"
    elif np.median(shares) > HIGHEST_PEAK:
        facing = ", tilt_deg and azimuth_deg, which is 180 for south" if site.plant else ""
        yield (
            f"The peak is {np.median(shares):.1f} times clear sky. Check the zone (--power-timezone) and the "
            f"unit (--power-unit, --power-scale){rating}{facing}."
        )
    if faint := ((peaks > 0) & (peaks < FAINT_DAY * peaks.max())).sum() * series.origin.is_unit_guessed:
        yield (
            f"Days that stay under {100 * FAINT_DAY:g} % of the best day: {faint}. That is snow or an "
            "outage, unless the logger changed its unit. If it did, name the unit in each file's heading."
        )


def _why_not_dull(series: PowerSeries, middles_s: np.ndarray, day: np.ndarray, plant: Plant) -> str | None:
    """Return the likely cause if the brightest day, the rows `day`, is low for another reason than cloud."""
    clear, origin = plant.clear_sky(middles_s[day]), series.origin
    day, clear = day[clear > 0.3 * clear.max()], clear[clear > 0.3 * clear.max()]
    if not day.size:
        return None
    low, usual, high = np.quantile(series.values[day] / clear, [0.1, 0.5, 0.9])
    is_open = origin.is_unit_guessed or any(map(names_energy, origin.series))
    may_be_energy = is_open and not series.averaged and not any(map(names_power, origin.series))
    if may_be_energy and DULL < high * HOUR_S / (series.interval_s or HOUR_S) < HIGHEST_PEAK:
        unit = origin.units[0].replace("W", "Wh")
        return (
            f"It would fit if the numbers are the energy of each interval. If so, give --power-unit {unit}."
        )
    if np.ptp(middles_s[day]) >= STEADY_H * HOUR_S and high - low < STEADY_SPREAD * usual:
        return (
            "Yet the day has the shape of a clear one. The numbers may be in another unit (--power-unit, "
            "--power-scale)"
            + (", or of a part of the plant (--series, plant.dc_kw)." if plant.unit == "kW" else ".")
        )
    return None
