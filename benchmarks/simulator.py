"""Simulated days beside real ones: the clear-sky index, and how fast clouds move and lose their shape.

python benchmarks/simulator.py DATA_SET [DATA_SET ...]
"""

import sys
from itertools import groupby
from pathlib import Path

import numpy as np

from sunahead.sampling.fields.see import sun_angles, view_of
from sunahead.sampling.plane import VELOCITIES, at_velocities, correlations, plane_spectrum
from sunahead_train.data.store import open_days
from sunahead_train.default.store import simulated_meter_days, simulated_stretches
from sunahead_train.tables import print_table

INDEX_LAGS_MIN, SKY_LAGS_MIN = (1, 5, 15, 60), (1, 2, 5, 10)
RUN_MIN = 22
LEAST_MATCH = 0.2  # a minute apart; below it a sky has no pattern to follow


def index_row(name, days):
    series = [np.where(day.sun[:, 2] > np.cos(np.radians(80)), day.index, np.nan) for day in days]
    index = np.concatenate([each[np.isfinite(each)] for each in series])
    changes = [
        np.concatenate([np.abs(each[lag:] - each[:-lag]) for each in series]) for lag in INDEX_LAGS_MIN
    ]
    shares = (f"{share.mean():.0%}" for share in (index < 0.5, index > 1.1))
    return [
        f"{name}, {len(days)}",
        f"{index.mean():.2f}",
        *shares,
        *(f"{np.nanmean(c):.3f}" for c in changes),
    ]


def runs(day):
    """Yield the day's runs of skies a minute apart."""
    times_s = day.frame_times_s
    for first_s in np.arange(times_s[0], times_s[-1], 60 * RUN_MIN) if len(times_s) else ():
        misses_s = np.abs(times_s - (first_s + 60 * np.arange(RUN_MIN))[:, None])
        skies = [day.sky(number) for number in misses_s.argmin(1)]
        if misses_s.min(1).max() < 15 and skies[0].sun[2] > 0.2:
            yield skies


def speed_and_matches(skies):
    """Return the speed in cloud heights a minute, and the pattern's best correlation at each lag."""
    views = [view_of(skies[0], None)]
    for sky in skies[1:]:
        views.append(view_of(sky, views[-1]))
    beyond_glare = np.kron(sun_angles(skies[len(skies) // 2].sun) > 0.3, np.ones((2, 2), np.float32))
    spectra = [
        plane_spectrum(np.tanh((view.detail - views[-1].still) / 0.07) * beyond_glare) for view in views
    ]
    scores = [
        np.mean(
            [
                at_velocities(correlations(*pair), 60 * lag)
                for pair in zip(spectra[lag:], spectra, strict=False)
            ],
            0,
        )
        for lag in SKY_LAGS_MIN
    ]
    return np.hypot(*VELOCITIES.reshape(-1, 2)[scores[0].argmax()]), *(score.max() for score in scores)


def sky_row(name, days):
    found = np.array([speed_and_matches(skies) for day in days for skies in runs(day)]).reshape(-1, 5)
    if not len(found := found[found[:, 1] > LEAST_MATCH]):
        return None
    low, middle, high = np.quantile(found[:, 0], [0.1, 0.5, 0.9])
    matches = (f"{match:.2f}" for match in np.median(found[:, 1:], 0))
    return [f"{name}, {len(found)}", f"{middle:.2f} ({low:.2f} to {high:.2f})", *matches]


def main():
    index_rows = [index_row("simulated", simulated_meter_days(200))]
    sky_rows = [sky_row("simulated", [stretch.day for stretch in simulated_stretches(200)])]
    for site, group in groupby(open_days(list(map(Path, sys.argv[1:]))), lambda day: day.site.site.name):
        days = list(group)
        sky_rows.append(sky_row(site, days))
        if any(np.isfinite(day.index).any() for day in days):
            index_rows.append(index_row(site, days))
    changes = (f"Change in {lag} min" for lag in INDEX_LAGS_MIN)
    print_table(["Days", "Mean index", "Below 0.5", "Above 1.1", *changes], index_rows)
    print_table(
        ["Runs", "Speed", *(f"Match at {lag} min" for lag in SKY_LAGS_MIN)], list(filter(None, sky_rows))
    )


if __name__ == "__main__":
    main()
