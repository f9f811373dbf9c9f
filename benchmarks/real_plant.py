"""Measure, from a plant's meter alone, the figures that a control room relies on.

python benchmarks/real_plant.py SITE.yaml POWER.csv [FIRST_DAY LAST_DAY]

The file needs a reading each minute. Days are UTC dates such as 2018-04-08. Cases have the sun within
80 degrees of the zenith, and midday is the four hours around solar noon.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

from sunahead import Forecaster, Reading, Site, load_site, metrics
from sunahead.files.power import read_power
from sunahead.minutes import minute_means
from sunahead.observations import to_datetime
from sunahead.solar.plant import Plant
from sunahead.solar.sun import sun_direction, zenith_deg_of

SETTINGS = {"horizons_min": (1, 5, 15, 30, 60), "quantiles": (0.05, 0.5, 0.95), "blocks_min": (15,)}
LEADS_MIN = np.arange(1, 61)
TWILIGHT_DEG, SINGLE_READINGS = 92, 400


def replay(site: Site, times_s: np.ndarray, values: np.ndarray) -> None:
    forecaster, forecasts, flags = Forecaster(site), [], Counter[str]()
    zenith_deg = zenith_deg_of(sun_direction(site.site, times_s))
    for time_s, value, zenith in zip(times_s.tolist(), values.tolist(), zenith_deg, strict=True):
        forecaster.add_reading(Reading(to_datetime(time_s), value))
        if zenith < metrics.MAX_ZENITH_DEG:
            forecasts.append(forecaster.forecast(to_datetime(time_s)))
            flags.update(forecasts[-1].flags)
        elif zenith < TWILIGHT_DEG:
            forecaster.draft(to_datetime(time_s))
    issued_s, plant = times_s[zenith_deg < metrics.MAX_ZENITH_DEG], Plant(site, textbook=True)
    past, ahead = (
        minute_means(times_s, values, issued_s[:, None] + 60 * m) for m in (np.arange(-2, 1), LEADS_MIN)
    )
    print(f"{len(forecasts)} forecasts, flagged {dict(flags)}")

    lowest = np.array([max(horizon.quantiles[0] for horizon in each.horizons) for each in forecasts])
    idle = (past <= 0).all(axis=1)
    promised = lowest[idle].max(initial=0) / plant.rating
    print(f"Highest 5 % quantile in {idle.sum()} minutes at nothing: {promised:.1%} of the rating")

    clear_sky = plant.clear_sky(issued_s), plant.clear_sky(issued_s + 60)
    reference = metrics.smart_persistence(past[:, -1], *clear_sky, plant.rating)
    ours, theirs = (
        np.sqrt(np.nanmean((guess - ahead[:, 0]) ** 2))
        for guess in ([each.horizons[0].mean for each in forecasts], reference)
    )
    print(f"RMSE a minute ahead over smart persistence's: {ours / theirs:.3f}")

    blocks = [block for each in forecasts for block in each.blocks]
    starts_s = np.array([block.start.timestamp() for block in blocks])
    truth = minute_means(times_s, values, starts_s[:, None] + 60 * LEADS_MIN[:15]).mean(axis=1)
    covered = metrics.covered(SETTINGS["quantiles"], [block.quantiles for block in blocks], truth)
    print(f"15-minute blocks covered: {covered[~np.isnan(truth)].mean():.1%}")

    allowed = (ahead + forecasts[0].set_point.ramp_limit_per_min * LEADS_MIN).min(axis=1)
    too_high = np.array([each.set_point.power for each in forecasts]) > allowed
    midday = np.abs((issued_s / 3600 + site.site.longitude / 15) % 24 - 12) < 2
    print(f"Set point too high at midday: {too_high[midday & ~np.isnan(allowed)].mean():.1%}")


def single_readings(site: Site, times_s: np.ndarray, values: np.ndarray) -> None:
    forecaster, covered = Forecaster(site), []
    rows = np.flatnonzero(zenith_deg_of(sun_direction(site.site, times_s)) < metrics.MAX_ZENITH_DEG)
    for row in rows[:: max(len(rows) // SINGLE_READINGS, 1)]:
        forecaster.forget_history()
        forecaster.add_reading(Reading(to_datetime(times_s[row]), values[row]))
        horizons = forecaster.forecast(to_datetime(times_s[row])).horizons
        truth = minute_means(times_s, values, [horizon.time.timestamp() for horizon in horizons])
        hits = metrics.covered(SETTINGS["quantiles"], [horizon.quantiles for horizon in horizons], truth)
        covered.append(np.where(np.isnan(truth), np.nan, hits))
    shares = ", ".join(f"{share:.1%}" for share in np.nanmean(covered, axis=0))
    print(f"Covered from one reading, {SETTINGS['horizons_min']} minutes ahead: {shares}")


def main(
    site_file: str, power_file: str, first_day: str = "1970-01-01", last_day: str = "2200-01-01"
) -> None:
    site = load_site(site_file)
    series = read_power(Path(power_file), site)
    days = series.times_s.astype("datetime64[s]").astype("datetime64[D]")
    chosen = (days >= np.datetime64(first_day)) & (days <= np.datetime64(last_day))
    for measure, learning in ((replay, True), (single_readings, False)):
        settings = site.forecast.model_copy(update=SETTINGS | {"learning": learning})
        measure(site.model_copy(update={"forecast": settings}), series.times_s[chosen], series.values[chosen])


if __name__ == "__main__":
    main(*sys.argv[1:])
