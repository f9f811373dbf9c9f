"""Simulated days beside real ones: statistics of the clear-sky index, and the simulator's speed.

python benchmarks/simulator.py DATA_SET [DATA_SET ...]
"""

import sys
import time
from itertools import groupby
from pathlib import Path

import cv2
import numpy as np

from sunahead_train.data.store import open_days
from sunahead_train.first_release.cases import day_arrays
from sunahead_train.first_release.simulated import simulated_day
from sunahead_train.tables import print_table

COLUMNS = [
    "Days",
    "Mean",
    "Below 0.5",
    "0.5 to 0.9",
    "Above 1.1",
    "Change in 1 min",
    "in 5",
    "in 15",
    "in 60",
]


def statistics(name, days):
    series = [np.where(day.sun[:, 2] > np.cos(np.radians(80)), day.index, np.nan) for day in days]
    index = np.concatenate([each[np.isfinite(each)] for each in series])
    shares = [index < 0.5, (index >= 0.5) & (index < 0.9), index > 1.1]
    changes = [
        np.concatenate([np.abs(each[lag:] - each[:-lag]) for each in series]) for lag in (1, 5, 15, 60)
    ]
    return [
        f"{name}, {len(days)}",
        f"{index.mean():.2f}",
        *(f"{share.mean():.0%}" for share in shares),
        *(f"{np.nanmean(change):.3f}" for change in changes),
    ]


def main():
    cv2.setNumThreads(1)
    rows = [statistics("simulated", [simulated_day(seed, with_frames=False) for seed in range(200)])]
    for site, group in groupby(open_days(list(map(Path, sys.argv[1:]))), lambda day: day.site.site.name):
        days = list(group)
        rows += [
            statistics(site, days),
            statistics(f"{site} cloudy", [day for day in days if day.weather() == "cloudy"]),
        ]
    print_table(COLUMNS, rows)

    start_s = time.process_time()
    days = [simulated_day(seed) for seed in range(20)]
    drawn_s = time.process_time()
    cases = sum(len(day_arrays(day, camera=True, every_min=2)["row"]) for day in days)
    frames = sum(len(day.frames) for day in days)
    print(f"One core: {frames / (drawn_s - start_s):.0f} frames a second")
    print(f"One core: {cases / (time.process_time() - start_s):.0f} training cases a second")


if __name__ == "__main__":
    main()
