"""Measure, from a plant's meter alone, the figures that a control room relies on.

python benchmarks/real_plant.py SITE.yaml POWER.csv [FIRST_DAY LAST_DAY]

It replays the file from a fresh state, as `sunahead replay` does, and needs a reading each minute. Days are
UTC dates such as 2018-04-08. Cases have the sun within 80 degrees of the zenith, except that minutes without
output count at any hour. Midday is the six hours around mean solar noon, as in `sunahead score`.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from sunahead import Forecaster, Reading, Site, load_site, metrics
from sunahead.files.power import PowerSeries, read_power
from sunahead.forecasting.message import Forecast
from sunahead.forecasting.replay import Replay
from sunahead.forecasting.trust import is_grounded
from sunahead.minutes import minute_means
from sunahead.observations import to_datetime
from sunahead.scoring.set_point import AHEAD_MIN, MIDDAY_S, SOLAR_S_PER_DEG
from sunahead.solar.plant import Plant
from sunahead.solar.sun import DAY_S, sun_direction, zenith_deg_of

HORIZONS_MIN, LEVELS, BLOCK_MIN, RAMP_MIN = (1, 5, 15, 30, 60), (0.05, 0.5, 0.95), 15, 15
SETTINGS = {
    "horizons_min": HORIZONS_MIN,
    "quantiles": LEVELS,
    "blocks_min": (BLOCK_MIN,),
    "ramp_windows_min": (RAMP_MIN,),
}
RESTARTS, HISTORIES_MIN = 400, (1, 5, 20)


def measured(series: PowerSeries, forecasts: list[Forecast], leads_min: np.ndarray) -> np.ndarray:
    """Return the mean power [forecasts, leads] of the minutes that end so long after each issue time."""
    return minute_means(series.times_s, series.values, issue_times_s(forecasts)[:, None] + 60 * leads_min)


def issue_times_s(forecasts: list[Forecast]) -> np.ndarray:
    return np.array([each.issued_at.timestamp() for each in forecasts])


def is_high_sun(site: Site, times_s: np.ndarray) -> np.ndarray:
    return zenith_deg_of(sun_direction(site.site, times_s)) < metrics.MAX_ZENITH_DEG


def percent(holds: np.ndarray, truth: np.ndarray) -> float:
    return 100 * holds[~np.isnan(truth)].mean()


def calibration(series: PowerSeries, forecasts: list[Forecast]) -> dict[str, float]:
    """Return how often each horizon's 90 % interval held the truth, and how often a drop passed drop_p95."""
    ahead, row = measured(series, forecasts, AHEAD_MIN), {}
    for place, minutes in enumerate(HORIZONS_MIN):
        quantiles, truth = [each.horizons[place].quantiles for each in forecasts], ahead[:, minutes - 1]
        row[f"covers {minutes}"] = percent(metrics.covered(LEVELS, quantiles, truth), truth)
    drop = np.array([each.present for each in forecasts], float) - ahead[:, :RAMP_MIN].min(axis=1)
    return row | {"past drop_p95": percent(drop > [each.ramps[0].drop_p95 for each in forecasts], drop)}


def control(site: Site, series: PowerSeries, forecasts: list[Forecast]) -> dict[str, float]:
    """Return the RMSE a minute ahead over smart persistence's, and how blocks and the set point fared."""
    plant, issued_s = Plant(site, textbook=True), issue_times_s(forecasts)
    present, ahead = np.hsplit(measured(series, forecasts, np.append(0, AHEAD_MIN)), [1])
    clear_sky = plant.clear_sky(issued_s), plant.clear_sky(issued_s + 60)
    reference = metrics.smart_persistence(present[:, 0], *clear_sky, plant.rating)
    errors = np.array([[each.horizons[0].mean for each in forecasts], reference]) - ahead[:, 0]
    ours, theirs = np.sqrt(np.mean(errors[:, ~np.isnan(errors[1])] ** 2, axis=1))

    blocks = [block for each in forecasts for block in each.blocks]
    starts_s = np.array([block.start.timestamp() for block in blocks])
    is_later = np.array([block.start >= each.issued_at for each in forecasts for block in each.blocks])
    truth = minute_means(series.times_s, series.values, starts_s[:, None] + 60 * AHEAD_MIN[:BLOCK_MIN])
    covered = metrics.covered(LEVELS, [block.quantiles for block in blocks], truth.mean(axis=1))

    allowed = (ahead + forecasts[0].set_point.ramp_limit_per_min * AHEAD_MIN).min(axis=1)
    too_high = np.array([each.set_point.power for each in forecasts]) > allowed
    midday = np.abs((issued_s + SOLAR_S_PER_DEG * site.site.longitude) % DAY_S - DAY_S / 2) <= MIDDAY_S
    return {
        "RMSE over reference": 100 * ours / theirs,
        "blocks cover": percent(covered, truth.mean(axis=1)),
        "later blocks": percent(covered[is_later], truth[is_later].mean(axis=1)),
        "set point too high": percent(too_high[midday], allowed[midday]),
    }


def replay(site: Site, series: PowerSeries) -> dict[str, dict[str, float]]:
    """Return the figures of the whole replay, and of each full week to show how far they scatter."""
    forecaster = Forecaster(site)
    drafts = Replay(forecaster, [], series).drafts()
    forecasts = [forecaster.composer.message(draft) for draft in drafts if draft.mode != "night"]
    idle = (measured(series, forecasts, np.arange(-2, 1)) <= 0).all(axis=1)
    is_case = is_high_sun(site, issue_times_s(forecasts))
    print(f"{idle.sum()} forecasts followed three minutes at nothing, {(idle & is_case).sum()} by day.")
    # The block in progress is left out, since it holds what was measured before the output ended.
    lowest = [max(part.quantiles[0] for part in each.horizons + each.blocks[1:]) for each in forecasts]
    share = np.array(lowest)[idle].max(initial=0) / forecaster.plant.rating
    print(f"The highest 5 % quantile of their horizons and blocks was {share:.1%} of the rating.")

    cases = [each for each, counts in zip(forecasts, is_case, strict=True) if counts]
    print(f"{len(cases)} cases, flagged {dict(Counter(flag for each in cases for flag in each.flags))}")
    days = [(each.issued_at - cases[0].issued_at).days for each in cases]
    parts = {"all": cases} | {
        f"week {week + 1}": [each for each, day in zip(cases, days, strict=True) if day // 7 == week]
        for week in range((days[-1] + 1) // 7)
    }
    return {
        name: control(site, series, part) | calibration(series, part) for name, part in parts.items() if part
    }


def restarts(site: Site, series: PowerSeries, count: int) -> dict[str, float]:
    """Return the calibration of forecasts that know only `count` readings, and have learned nothing."""
    settings = site.forecast.model_copy(update={"learning": False})
    forecaster, forecasts = Forecaster(site.model_copy(update={"forecast": settings})), []
    rows = np.flatnonzero(is_high_sun(site, series.times_s))
    for last in rows[:: max(len(rows) // RESTARTS, 1)]:
        forecaster.forget_history()
        for row in range(max(last + 1 - count, 0), last + 1):
            forecaster.add_reading(Reading(to_datetime(series.times_s[row]), series.values[row]))
        forecasts.append(forecaster.forecast(to_datetime(series.times_s[last])))
    return calibration(series, forecasts)


def closed_loop(site: Site, series: PowerSeries) -> None:
    """Let the SCADA guide's controller hold the export, so that the meter hides what the sun allows."""
    forecaster, forecasts, exports = Forecaster(site), [], []
    limit = fallback = forecaster.plant.limit / 2
    by_day = series.select(is_high_sun(site, series.times_s))
    for time_s, available in zip(by_day.times_s, by_day.values, strict=True):
        exports.append(min(available, limit))
        forecaster.add_reading(Reading(to_datetime(time_s), exports[-1], limit=limit))
        forecasts.append(forecaster.forecast(to_datetime(time_s)))
        point = forecasts[-1].set_point
        target, step = point.power if is_grounded(forecasts[-1]) else fallback, point.ramp_limit_per_min
        limit = min(max(target, limit - step, step), limit + step)
    free, held = (
        np.count_nonzero((np.diff(power) < -1.001 * step) & (np.diff(by_day.times_s) == 60))
        for power in (by_day.values, exports)
    )
    print(
        f"Following the set point cut falls beyond the ramp limit from {free} to {held}, and gave up "
        f"{1 - sum(exports) / by_day.values.sum():.1%} of the energy. It was too high in "
        f"{control(site, series, forecasts)['set point too high']:.1f}% of midday minutes."
    )


def main(
    site_file: str, power_file: str, first_day: str = "1970-01-01", last_day: str = "2200-01-01"
) -> None:
    site = load_site(site_file)
    site = site.model_copy(update={"forecast": site.forecast.model_copy(update=SETTINGS)})
    series = read_power(Path(power_file), site)
    days = series.times_s.astype("datetime64[s]").astype("datetime64[D]")
    series = series.select((days >= np.datetime64(first_day)) & (days <= np.datetime64(last_day)))
    rows = replay(site, series) | {f"from {each} min": restarts(site, series, each) for each in HISTORIES_MIN}
    print("All in per cent:")
    print(pd.DataFrame(rows).T.round(1).to_string(na_rep=""))
    closed_loop(site, series)


if __name__ == "__main__":
    main(*sys.argv[1:])
