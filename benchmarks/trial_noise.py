"""How differently one and the same model scores in a trial, which is what updates.trial_tolerance is for.

python benchmarks/trial_noise.py SITE.yaml POWER.csv [--days N]

The current model learns throughout. From the second day on, a renamed copy starts a trial of the default
length as soon as the last has ended. The forecasts use the meter alone.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from sunahead import Forecaster, load_site
from sunahead.backends import open_backend
from sunahead.delivery.messages import Scores
from sunahead.delivery.trial import Trial
from sunahead.files.power import read_power
from sunahead.forecasting.model import Model
from sunahead.solar.sun import DAY_S, sun_direction


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path)
    parser.add_argument("power", type=Path)
    parser.add_argument("--days", type=int, default=10)
    given = parser.parse_args()

    site = load_site(given.site)
    site = site.model_copy(update={"forecast": site.forecast.model_copy(update={"horizons_min": (1,)})})
    current, trial, power = Forecaster(site), None, read_power(given.power, site)
    bundle = current.model.bundle
    twin = replace(bundle, manifest=bundle.manifest.model_copy(update={"name": "twin"}))
    model = Model(twin, open_backend(twin, site))
    by_day = sun_direction(site.site, power.times_s)[:, 2] > 0
    for age_s, is_day, reading in zip(
        power.times_s - power.times_s[0], by_day, power.readings(), strict=True
    ):
        if age_s > given.days * DAY_S:
            break
        if not is_day:
            continue
        if trial is None and age_s > DAY_S:
            trial = Trial(current.fork(model), Scores(needed=site.updates.trial_forecasts))
        current.add_reading(reading)
        forecast = current.forecast(reading.time)
        if trial:
            trial.shadow.add_reading(reading)
            trial.step(forecast, current.just_scored, ())
            if trial.is_over:
                excess = trial.scores.candidate_crps / trial.scores.current_crps - 1
                verdict = "promoted" if trial.is_won else "rejected"
                print(f"{reading.time:%Y-%m-%d %H:%M}  CRPS {excess:+.1%}  {verdict}", flush=True)
                trial = None


if __name__ == "__main__":
    main()
