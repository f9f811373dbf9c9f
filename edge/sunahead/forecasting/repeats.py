"""A logger that renews its value every few minutes, however often it is read, is a slow meter.

Its repeats would pass for a calm sky, and for news of the present minute.
"""

import numpy as np

from sunahead.forecasting.readings import INTERVAL, TIME, VALUE

SLOW_S = 90  # a value that is renewed sooner is good for each minute
UPDATES = 5  # that show a pace
REGULARITY = 1.5  # the usual time between updates, over the shortest
STEP_SIZES = 3  # a meter that counts in coarse steps also repeats itself, but moves by one step or two


def without_repeats(rows: np.ndarray) -> np.ndarray:
    """Return sorted rows of readings, with NaN for each value that such a logger has merely repeated."""
    if len(rows) < 2 * UPDATES or len(set(rows[-3:, VALUE].tolist())) == 3:
        return rows
    known = (~np.isnan(rows[:, VALUE])).nonzero()[0]
    times_s, steps = rows[known, TIME], np.abs(np.diff(rows[known, VALUE]))
    updates = steps.nonzero()[0] + 1
    if len(updates) < UPDATES or times_s[-1] - times_s[-2] >= SLOW_S:
        return rows
    gaps_s, sizes = np.diff(times_s[updates]), steps[updates - 1]
    if gaps_s.min() < SLOW_S or (pace_s := np.median(gaps_s)) > REGULARITY * gaps_s.min():
        return rows
    if len(np.unique((sizes / sizes.min()).round(3))) < STEP_SIZES:
        return rows
    # A value that outlasts its turn has been measured again, as at the AC limit, or else is stuck.
    updated_s = times_s[np.append(0, updates)[updates.searchsorted(np.arange(len(known)), "right")]]
    turns = (times_s - updated_s) // (pace_s + 60)
    thinned = rows.copy()
    thinned[known[1:][(steps == 0) & (np.diff(turns) == 0)], VALUE] = np.nan
    thinned[:, INTERVAL] = pace_s
    return thinned
