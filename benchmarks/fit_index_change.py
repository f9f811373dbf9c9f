"""Print the table in forecasting/one_reading.py: where the clear-sky index goes from one reading.

python benchmarks/fit_index_change.py SITE.yaml POWER.csv [SITE.yaml POWER.csv ...]

Each site has the same weight, however long its record is.
"""

import sys
from pathlib import Path

import numpy as np

from sunahead import load_site
from sunahead.files.power import read_power
from sunahead.forecasting.one_reading import INDICES, LEADS_MIN, TABLE_LEVELS
from sunahead.metrics import MAX_ZENITH_DEG
from sunahead.minutes import minute_means
from sunahead.solar.plant import Plant
from sunahead.solar.sun import sun_direction, zenith_deg_of

EVERY_NTH_DAY, LONG_RECORD_DAYS = 5, 100
NEAR = 0.1  # readings this close to a row's index count towards it


def indices_by_day(site_file: str, power_file: str) -> np.ndarray:
    """Return [days, 1440] clear-sky indices by solar day, NaN where unknown or the sun is low."""
    site = load_site(site_file)
    plant, series = Plant(site), read_power(Path(power_file), site)
    midnight_s = -60 * round(4 * site.site.longitude)
    days = np.unique((series.times_s - midnight_s) // 86400)
    days = days[:: EVERY_NTH_DAY if len(days) > LONG_RECORD_DAYS else 1]
    rows = []
    for times_s in midnight_s + 86400 * days[:, None] + 60.0 * np.arange(1440):
        index = plant.to_index(minute_means(series.times_s, series.values, times_s), plant.clear_sky(times_s))
        rows.append(
            np.where(zenith_deg_of(sun_direction(site.site, times_s)) < MAX_ZENITH_DEG, index, np.nan)
        )
    return np.array(rows)


def change_quantiles(sites: list[np.ndarray], index: float, lead_min: int) -> np.ndarray:
    changes, weights = [], []
    for days in sites:
        before, after = days[:, :-lead_min], days[:, lead_min:]
        changes.append((after - before)[(np.abs(before - index) < NEAR) & ~np.isnan(after)])
        weights.append(np.full(len(changes[-1]), 1 / np.count_nonzero(~np.isnan(days))))
    order = np.argsort(pooled := np.concatenate(changes))
    shares = np.cumsum(np.concatenate(weights)[order])
    return np.interp(TABLE_LEVELS, shares / shares[-1], pooled[order])


if __name__ == "__main__":
    sites = [indices_by_day(*pair) for pair in zip(sys.argv[1::2], sys.argv[2::2], strict=True)]
    print([[change_quantiles(sites, k, lead).round(3).tolist() for lead in LEADS_MIN] for k in INDICES])
