"""How much of the plant can produce: as reported, and as the readings show when nothing is reported.

Arrays are [PAST_MIN], with NaN for a minute without a reading. Each test looks for something that clouds do
not do. When none finds it, a shortfall passes for cloud, and the forecast follows the meter all the same.
"""

from typing import NamedTuple

import numpy as np

from sunahead.forecasting.readings import TIME, Minutes
from sunahead.sampling.history import PAST_MIN
from sunahead.solar.plant import NEAR_LIMIT, Plant

# Shares of the rating.
NO_OUTPUT = 0.002  # above a meter's noise at standstill
LOW_LIGHT = 0.15  # clear-sky power below which inverters may sleep under thick cloud
STRONG_LIGHT = 0.3  # clear-sky power above which they seldom do, and rows no longer shade each other
RUNNING = 0.05  # no cloud takes output from here to nothing within TRIP_MIN
AWAKE = 0.02  # a plant that a sensor puts this high would be running
TRIP_MIN = 3
DARK_MIN = 10  # so long may a storm keep a plant at nothing before it counts as down

BRIGHTEST_INDEX = 1.3  # that the running part of a plant is believed to reach at a cloud's edge
SMALLEST_LOSS = 0.04  # of the output; less is not told from haze

# A ceiling: output returns again and again to one highest value.
CEILING_VISITS, CEILING_MINUTES = 3, 8
# The long window keeps it in mind through a cloudy spell. The short one finds it sooner after a loss.
CEILING_WINDOWS_MIN = (PAST_MIN, 60)
CEILING_RIPPLE, CEILING_DIP = 0.006, 0.05  # of that value
CEILING_INDEX = 0.8  # above it, the value may be the hazy noon sky itself

# A clear sky: the index hardly changes from minute to minute, for so long.
CLEAR_STEP, CLEAR_MIN = 0.004, 8
DIM_CLEAR_INDEX, DIM_CLEAR_MIN = 0.7, 40  # overcast is this dim, but never this smooth for this long

SENSOR_READINGS = 10
# Output over the sensor's estimate stays below the one, and within the other.
SENSOR_SHARE, SENSOR_SCATTER = 0.8, 0.12


class Shortfall(NamedTuple):
    since: int  # place of its first minute
    share: float  # of the plant that is left


def since_loss(rows: np.ndarray, at_s: float, plant: Plant) -> np.ndarray:
    """Return sorted rows of readings, less those of the present minute from before the plant lost power.

    The minute's mean would promise, for one more minute, what is already known to be gone.
    """
    if len(rows) < 2 or rows[-2, TIME] <= at_s - 60:
        return rows
    first = int(rows[:, TIME].searchsorted(at_s - 60, "right"))
    minute = Minutes(*rows[first:].T)
    is_past = minute.availability > minute.availability[-1] + SMALLEST_LOSS
    if (minute.value[-2:] <= NO_OUTPUT * plant.rating).all():  # one reading of nothing may be a glitch
        is_past |= minute.value > NO_OUTPUT * plant.rating
    return np.delete(rows, first + is_past.nonzero()[0], axis=0) if is_past.any() else rows


def reported_shares(
    reported: np.ndarray, output: np.ndarray, clear_sky: np.ndarray, plant: Plant
) -> np.ndarray:
    """Return each minute's availability. A report holds until the next, unless the output disproves it.

    Some inverters report a fault at full power. The share is then the least that explains the output.
    """
    latest_report = np.maximum.accumulate(np.where(np.isnan(reported), -1, np.arange(PAST_MIN)))
    shares = np.where(latest_report < 0, 1.0, reported[latest_report])
    margin = AWAKE * plant.rating
    disproved = output > shares * np.minimum(BRIGHTEST_INDEX * clear_sky, plant.limit) + margin
    if disproved.any():
        report = np.append(0, np.cumsum(np.abs(np.diff(shares)) > 1e-6))
        for number in np.unique(report[disproved]):
            spell = report == number
            needed = np.nanmax(output[spell] / np.maximum(clear_sky[spell], margin))
            shares[spell] = np.clip(needed, shares[spell], 1)
    return shares


def outage_minutes(output: np.ndarray, clear_sky: np.ndarray, sensed: np.ndarray, plant: Plant) -> np.ndarray:
    """Return the minutes in which the plant gave nothing for another reason than a dark sky.

    `sensed` is what a sensor says the plant could give. Without one, a spell at nothing is an outage if it
    began abruptly, or if it still goes on after DARK_MIN minutes under a high sun.
    """
    down = np.zeros(PAST_MIN, bool)
    idle = output <= NO_OUTPUT * plant.rating
    if not (idle & (clear_sky > RUNNING * plant.rating)).any():
        return down
    known = (~np.isnan(output)).nonzero()[0]
    for first, end in np.flatnonzero(np.diff(idle[known], prepend=False, append=False)).reshape(-1, 2):
        spell, before = known[first:end], known[max(first - TRIP_MIN, 0) : first]
        if not np.isnan(sensed[spell]).all():
            down[spell] = np.maximum.accumulate(sensed[spell] > AWAKE * plant.rating)
            continue
        was_running = (output[before[before >= spell[0] - TRIP_MIN]] > RUNNING * plant.rating).any()
        bright = spell[clear_sky[spell] > STRONG_LIGHT * plant.rating]
        has_lasted = end == len(known) and bright.size and bright[-1] - bright[0] >= DARK_MIN
        down[spell] = was_running or has_lasted
    return down


def find_shortfall(
    output: np.ndarray, clear_sky: np.ndarray, sensed: np.ndarray, plant: Plant
) -> Shortfall | None:
    """Return a loss of part of the plant that nobody reported and that lasts until now."""
    rows = (~np.isnan(output) & (clear_sky > STRONG_LIGHT * plant.rating)).nonzero()[0]
    if len(rows) < SENSOR_READINGS:
        return None
    output, clear_sky = output[rows], clear_sky[rows]
    found = _below_sensor(output, sensed[rows], plant)
    for window_min in CEILING_WINDOWS_MIN:
        found = found or _under_ceiling(output, clear_sky, window_min, plant)
    found = found or _dim_clear_sky(output / clear_sky)
    return found and Shortfall(int(rows[found.since]), found.share)


def _below_sensor(output: np.ndarray, sensed: np.ndarray, plant: Plant) -> Shortfall | None:
    if not sensed[-1] > LOW_LIGHT * plant.rating:  # in dim light the two are least alike
        return None
    ratio = output / np.maximum(sensed, AWAKE * plant.rating)
    latest = ratio[-SENSOR_READINGS:]
    share = float(np.median(latest))
    if not (AWAKE < share < SENSOR_SHARE and np.ptp(latest) < 2 * SENSOR_SCATTER * share):
        return None
    return Shortfall(_after_last(ratio > (1 + share) / 2), share)


def _under_ceiling(
    output: np.ndarray, clear_sky: np.ndarray, window_min: int, plant: Plant
) -> Shortfall | None:
    """The inverters that are left clip, or a set point holds them, whenever the sun comes out."""
    recent = output[-window_min:]
    ceiling = float(recent.max())
    if not LOW_LIGHT * plant.rating < ceiling < NEAR_LIMIT * plant.limit:
        return None
    touches = (recent > (1 - CEILING_RIPPLE) * ceiling).nonzero()[0]
    if len(touches) < CEILING_MINUTES:
        return None
    dips = np.cumsum(recent < (1 - CEILING_DIP) * ceiling)[touches]
    share = ceiling / float(clear_sky[-window_min:][touches].max())
    if len(np.unique(dips)) < CEILING_VISITS or share > CEILING_INDEX:
        return None
    return Shortfall(_after_last(output > (1 + SMALLEST_LOSS) * ceiling), share)


def _dim_clear_sky(index: np.ndarray) -> Shortfall | None:
    """The index is as smooth as under a clear sky, but has stepped down or is far too low."""
    if index[-1] > 1 - SMALLEST_LOSS:
        return None
    calm_steps = np.cumsum(np.abs(index[1:] - index[:-1]) < CLEAR_STEP * index[1:])
    # The places that end CLEAR_MIN calm steps in a row.
    clear = (calm_steps[CLEAR_MIN:] - calm_steps[:-CLEAR_MIN] == CLEAR_MIN).nonzero()[0] + CLEAR_MIN + 1
    if not clear.size:
        return None
    level = float(index[clear[-1]])
    since = _after_last(index > (1 + SMALLEST_LOSS) * level)
    if since > clear[-1] or not AWAKE < level < 1 - SMALLEST_LOSS:
        return None
    earlier, later = clear[clear < since], clear[clear >= since]
    if earlier.size and later[0] - earlier[-1] <= CLEAR_MIN + TRIP_MIN:
        step = float(index[later[0] - CLEAR_MIN] / index[earlier[-1]])
        if step < 1 - SMALLEST_LOSS:
            return Shortfall(since, step)
    is_long = np.count_nonzero(index[later] > (1 - SMALLEST_LOSS) * level) >= DIM_CLEAR_MIN - CLEAR_MIN
    return Shortfall(since, level) if is_long and level < DIM_CLEAR_INDEX else None


def _after_last(holds: np.ndarray) -> int:
    """Return the place after the last one at which something holds, but no later than the last place."""
    return min(int(holds.nonzero()[0].max(initial=-1)) + 1, len(holds) - 1)
