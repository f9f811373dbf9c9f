"""Count the minutes in which the camera and meter checks raise each flag on recorded days.

python benchmarks/false_alarms.py DATASET...

DATASET is a folder from `sunahead dataset import`. Needs the train extra.
"""

import sys
from collections import Counter

import numpy as np

from sunahead.forecasting.camera_checks import CameraWatch
from sunahead.forecasting.meter_checks import inspect_meter
from sunahead.sampling.history import PAST_MIN
from sunahead.solar.plant import Plant
from sunahead_train.data.day import Day
from sunahead_train.data.store import open_days


def count_flags(day: Day) -> Counter[str]:
    plant, watch, counts = Plant(day.site), CameraWatch(day.site), Counter[str]()
    for row in day.cases(camera=False, meter=False):
        history, past = day.history(row), slice(row + 1 - PAST_MIN, row + 1)
        samples = np.column_stack([day.times_s[past], day.power[past], np.zeros(PAST_MIN)])
        known = samples[~np.isnan(day.power[past])].tolist()
        stale_min = day.site.forecast.meter_stale_min
        flags = inspect_meter(
            known, history.issued_s, day.clear_sky[past] * plant.rating, plant, stale_min
        ).flags
        if len(day.frames):
            flags |= watch.inspect(history.skies, history.issued_s).flags
        counts.update(["minutes", *map(str, flags)])
    return counts


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        total = Counter[str]()
        for day in open_days([folder]):
            counts = count_flags(day)
            total += counts
            print(day.name, dict(counts))
        print("In all:", dict(total), "\n")
