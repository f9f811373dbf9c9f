"""Choose the constants of the copula that whole paths come from when there are no sampled ones.

python benchmarks/fit_ramp_correlation.py SITE.yaml POWER.csv

For each choice, prints the Brier score of the down ramps and how often a 15-minute block is covered.
"""

import itertools
import sys
from pathlib import Path

import numpy as np

from sunahead import Forecaster, load_site
from sunahead.files.power import read_power
from sunahead.forecasting.ramps import error_correlation, ramp_within, whole_paths
from sunahead.metrics import MAX_ZENITH_DEG
from sunahead.minutes import minute_means
from sunahead.sampling.history import AHEAD_MIN, NOW
from sunahead.solar.sun import zenith_deg_of

WINDOWS_MIN, BLOCK, EVERY_MIN = (5, 15, 30), slice(15, 30), 7
QUICK_VARIANCES, SLOW_MINS = (0.02, 0.05, 0.15, 0.4), (30, 60, 120)


def main(site_file: str, power_file: str) -> None:
    site = load_site(site_file)
    forecaster, series, cases = Forecaster(site), read_power(Path(power_file), site), []
    for number, (time_s, reading) in enumerate(zip(series.times_s, series.readings(), strict=True)):
        forecaster.add_reading(reading)
        if number % EVERY_MIN:
            continue
        present, latest = forecaster.forecast(reading.time).present, forecaster.latest
        truth = minute_means(series.times_s, series.values, time_s + 60.0 * np.arange(1, AHEAD_MIN + 1))
        if present and zenith_deg_of(latest.history.sun[NOW]) < MAX_ZENITH_DEG and not np.isnan(truth).any():
            cases.append((latest.power, present, truth[None]))

    def chances(paths: np.ndarray, present: float) -> np.ndarray:
        threshold = site.forecast.ramp_threshold_fraction * forecaster.plant.rating
        return np.array(
            [ramp_within(paths, present, each, threshold).down_probability for each in WINDOWS_MIN]
        )

    print(f"{len(cases)} cases")
    for quick_variance, slow_min in itertools.product(QUICK_VARIANCES, SLOW_MINS):
        rng, correlation = np.random.default_rng(0), error_correlation(quick_variance, slow_min)
        errors, covered = [], []
        for power, present, truth in cases:
            paths = whole_paths(power, None, rng, correlation)
            errors.append(chances(paths, present) - chances(truth, present))
            low, high = np.quantile(paths[:, BLOCK].mean(axis=1), [0.05, 0.95])
            covered.append(low <= truth[:, BLOCK].mean() <= high)
        print(
            f"quick variance {quick_variance}, slow {slow_min} min: Brier {np.mean(np.square(errors)):.5f}, "
            f"bias {np.mean(errors):+.1%}, blocks covered {np.mean(covered):.1%}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
