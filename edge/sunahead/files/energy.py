"""From energy to mean power: counters with their resets, and the energy of each interval.

Values stay in the file's own unit, so kWh become kW and Wh become W.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.daylight import sun_height
from sunahead.files.names import names_counter
from sunahead.files.table import NoTableError
from sunahead.files.tracks import Track

HOUR_S = 3600
MAX_INTERVAL_S = 1.1 * HOUR_S  # an hour, and a logger's jitter
MAX_SILENCE_S = 900  # a counter that is logged only when it changes may skip this long
MAX_FALLING_SHARE = 0.05  # of a counter's changes, resets aside
MIN_RISES = 10  # fewer do not show a counter's usual rise
# Shares of the rating times the sun's height between which a day's peak is believable.
BELIEVABLE = (0.1, 2.0)
MAX_STEP_SHARE = 0.1  # of the peak, that one tick of a coarse counter may add to a reading
# A jump is a count catching up if it is this many times the rate before, and more than a coarse tick.
CATCH_UP, MIN_JUMP_TICKS, MAX_STALL_S = 1.5, 5, 3 * HOUR_S
WINDOWS_S = (60, 120, 300, 600, 900, 1800, 3600)


def only_rises(values: np.ndarray) -> bool:
    """Return whether values never fall, but for resets. Power comes down gradually every afternoon."""
    steps = np.diff(values)
    steps = np.where(_is_standby(steps), 0, steps)
    gradual = (steps < 0) & (values[1:] > values[:-1] / 2)
    return bool(
        gradual.sum() <= MAX_FALLING_SHARE * np.count_nonzero(steps)
        and 3 * (steps < 0).sum() <= max(3, (steps > 0).sum())
    )


def _is_standby(steps: np.ndarray) -> np.ndarray:
    """Return the falls of a net counter at night, which are tiny beside its rises, singly and together."""
    rises = steps[steps > 0]
    if rises.size < MIN_RISES:
        return np.zeros(steps.size, bool)
    is_tiny = (steps < 0) & (-steps < MAX_FALLING_SHARE * np.quantile(rises, 0.9))
    is_most = is_tiny.sum() > 0.8 * (steps < 0).sum()
    return is_tiny & is_most & (-steps[is_tiny].sum() < MAX_FALLING_SHARE * rises.sum())


def is_counter(track: Track, site: Site, rating: float) -> bool:
    """Return whether an energy is a counter. A short morning's intervals rise too, so the size may decide."""
    if not only_rises(track.values):
        return False
    if track.unit is None:
        return True
    possible = rating * max(sun_height(site.site, track.times_s).max(), 0.3)
    as_counter, as_intervals = (
        track.unit.to_base(np.quantile(power.values, 0.9) if power.values.size else np.array(0.0)) / possible
        for power in (counter_power(track), interval_power(track, False))
    )
    if as_intervals > BELIEVABLE[1] or np.ptp(track.times_s) > 12 * HOUR_S or not track.values.any():
        return True
    if as_counter < BELIEVABLE[0] or names_counter(track.meaning):
        return as_counter >= BELIEVABLE[0] or (as_intervals < BELIEVABLE[0] and names_counter(track.meaning))
    raise SunaheadError(
        f"{track.title} could be an energy counter, or the energy of each interval. "
        "Give --energy counter or --energy interval."
    )


def check_interval(track: Track) -> None:
    if not track.step_s <= MAX_INTERVAL_S:
        apart = (
            "has a single reading"
            if np.isnan(track.step_s)
            else f"is read every {track.step_s / HOUR_S:.3g} hours"
        )
        raise NoTableError(f"the energy in {track.title} {apart}. Export it at intervals of an hour or less.")


def interval_power(track: Track, is_start: bool) -> Track:
    """Return the mean power of intervals whose energy is given, stamped at their ends."""
    lengths_s = interval_lengths_s(track.times_s, is_start)
    return as_means(replace(track, values=track.values * (HOUR_S / lengths_s)), lengths_s, is_start)


def interval_lengths_s(times_s: np.ndarray, is_start: bool) -> np.ndarray:
    """Return the length of each reading's interval. A gap in the log does not make an interval longer."""
    steps_s = np.diff(times_s)
    usual_s = median_filter(steps_s, 5, mode="mirror")
    steps_s = np.minimum(steps_s, np.where(usual_s > MAX_INTERVAL_S, np.median(steps_s), usual_s))
    return np.append(steps_s, steps_s[-1]) if is_start else np.insert(steps_s, 0, steps_s[0])


def as_means(track: Track, lengths_s: np.ndarray, is_start: bool = False) -> Track:
    """Return readings marked as the means of their intervals. A mean is known only at its interval's end."""
    beside = track.beside | {"interval_s": lengths_s}
    return replace(track, times_s=track.times_s + lengths_s * is_start, beside=beside)


def counter_power(track: Track) -> Track:
    """Return the mean power between a counter's readings. Where it cannot be known there is a gap."""
    track = _without_dropouts(track)
    track = _without_stalls(_thinned(track)) if track.values.size > 1 else track
    rises, lengths_s = _rises(track.values), np.diff(track.times_s)
    power = np.where(lengths_s <= _longest_s(track), rises * (HOUR_S / lengths_s), np.nan)
    return as_means(replace(track.take(np.arange(1, track.values.size)), values=power), lengths_s).known()


def _without_dropouts(track: Track) -> Track:
    """Leave out the zeros of a sleeping inverter and single bad reads, after which the count goes on."""
    values, rows = track.values, np.arange(track.values.size)
    before = values[np.maximum.accumulate(np.where(values != 0, rows, 0))]
    after = values[np.minimum.accumulate(np.where(values != 0, rows, rows[-1])[::-1])[::-1]]
    # A day's counter starts again small. A lifetime's returns with far more than any one rise.
    rises = np.diff(values[values != 0])
    returns = (after >= before) & (after > 20 * np.median(rises[rises > 0] if (rises > 0).any() else 0))
    track = track.take((values != 0) | ~returns)
    values = track.values
    is_stray = (values[:-2] <= values[2:]) & ((values[1:-1] < values[:-2]) | (values[1:-1] > values[2:]))
    is_standby = _is_standby(np.diff(values))
    is_stray &= ~(is_standby[:-1] | is_standby[1:])
    return track.take(~np.concatenate([[False], is_stray, [False]])[: values.size])


def _longest_s(track: Track) -> float:
    return float(np.clip(3 * np.nan_to_num(track.step_s), MAX_SILENCE_S, MAX_INTERVAL_S))


def _without_stalls(track: Track) -> Track:
    """Leave out the repeats of a count that was not refreshed, and then catches up in one jump."""
    values, times_s = track.values, track.times_s
    changes = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    if changes.size < 3 or changes.size == values.size:
        return track
    rises, spans_s = np.diff(values[changes]), np.diff(times_s[changes])
    last_s = times_s[changes[1:]] - times_s[changes[1:] - 1]
    rate_before = np.append(np.inf, rises[:-1] / spans_s[:-1])
    tick = np.diff(np.unique(np.round(np.append(np.abs(rises), 0), 6))).min(initial=np.inf)
    # After an outage the count goes on at its old rate, and the night is longer than any stall.
    catches_up = (rises / last_s > CATCH_UP * rate_before) & (rises > MIN_JUMP_TICKS * tick)
    is_stall = np.append(catches_up & (spans_s <= MAX_STALL_S), False)
    rows = np.arange(values.size)
    run = np.searchsorted(changes, rows, "right") - 1
    return track.take((changes[run] == rows) | ~is_stall[run])


def _rises(values: np.ndarray) -> np.ndarray:
    rises = np.diff(values)
    falls = np.flatnonzero((rises < 0) & ~_is_standby(rises))
    beside = np.pad(np.maximum(rises, 0), 1)
    for row in falls:
        old, new, usual = values[row], values[row + 1], max(beside[row], beside[row + 2])
        # A register wraps at a power of ten, or at 2**16 or 2**32 counts of some decimal fraction.
        tops = [top * 10.0**power for top in (1, 2**16, 2**32) for power in range(-6, 13)]
        wrapped = min((top - old + new for top in tops if top > old), default=np.inf)
        is_idle = new == 0 and beside[row] == 0  # a day's counter, cleared at night
        rises[row] = 0 if is_idle else wrapped if wrapped <= 1.5 * usual and old > 50 * usual else np.nan
    return rises


def _thinned(track: Track) -> Track:
    """Read a coarse counter less often: 0.1 kWh ticks, read each minute, would be jumps of 6 kW."""
    rises = np.diff(track.values)
    sizes = np.unique(np.round(rises[rises >= 0], 6))
    if sizes.size < 2 or rises.size < 30:
        return track
    hours = (track.times_s[1:] - track.times_s[0]) // HOUR_S
    busiest = np.quantile(
        np.bincount(hours.astype(int), np.maximum(rises, 0))[np.unique(hours).astype(int)], 0.95
    )
    peak_per_s = busiest / min(HOUR_S, np.ptp(track.times_s))
    needed_s = np.diff(sizes).min() / (MAX_STEP_SHARE * peak_per_s) if peak_per_s else 0
    if needed_s <= 1.5 * track.step_s or np.ptp(track.times_s) < 4 * min(needed_s, HOUR_S):
        return track
    window_s = next((each for each in WINDOWS_S if each >= needed_s), WINDOWS_S[-1])
    return track.take(np.unique(track.times_s // window_s, return_index=True)[1])
