"""The figures of docs/results/accuracy.md: a recording replayed in each mode, and with sources left out.

    python benchmarks/accuracy.py SITE.yaml IMAGES POWER.csv OUT_FOLDER [BUNDLE]

Each variant's forecasts stay in OUT_FOLDER, for any other scorer; those already there are not made again.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from sunahead import Forecaster, load_site
from sunahead.atomic import replacing
from sunahead.files.frames import find_frames
from sunahead.files.power import read_power
from sunahead.forecasting.model import Model
from sunahead.forecasting.replay import Replay
from sunahead.progress import track
from sunahead.scoring.cases import Truth, ramp_cases
from sunahead.scoring.forecast_file import read_forecasts
from sunahead.scoring.scorecard import make_scorecard

HORIZONS_MIN = (1, 5, 10, 15, 30, 60)
# Name: frames, readings, the source whose weight is set to zero.
VARIANTS = {
    "camera+meter": (True, True, None),
    "meter": (False, True, None),
    "camera": (True, False, None),
    "no-generator": (True, True, "generator"),
    "no-direct": (True, True, "direct"),
}


def without(model, source):
    manifest = model.bundle.manifest
    blends = {
        mode: blend.model_copy(update={source: (0.0,) * 60}) for mode, blend in manifest.calibration.items()
    }
    return Model(
        replace(model.bundle, manifest=manifest.model_copy(update={"calibration": blends})), model.backend
    )


def gain(scores, references):
    """Return 1 - score / reference from sums by day, with a 90 % interval from resampling the days."""
    days = np.random.default_rng(0).integers(len(scores), size=(2000, len(scores)))
    low, high = np.quantile(
        1 - scores.to_numpy()[days].sum(1) / references.to_numpy()[days].sum(1), [0.05, 0.95]
    )
    return f"{1 - scores.sum() / references.sum():.1%} ({low:.1%} to {high:.1%})"


def main(site_file, images, power_file, out, bundle=None):
    site = load_site(site_file)
    frames, power, model = find_frames(images, site), read_power(power_file, site), Model.open(bundle, site)
    truth, cards = Truth(site, power, 80), {}
    for name, (camera, meter, source) in VARIANTS.items():
        if not (path := out / f"{name}.jsonl").exists():
            forecaster = Forecaster(site, without(model, source) if source else model)
            with replacing(path) as stream:
                for forecast in track(
                    Replay(forecaster, frames if camera else [], power if meter else None, 1), name
                ):
                    stream.write(f"{forecast.to_json()}\n".encode())
        cards[name] = make_scorecard(read_forecasts(path, truth.plant.unit, HORIZONS_MIN), truth)

    cases = pd.concat(
        {name: card.cases.set_index(["issued_s", "minutes"]) for name, card in cards.items()},
        axis=1,
        join="inner",
    )
    first = cases["camera+meter"]
    for minutes in ([5, 10, 15], *([each] for each in HORIZONS_MIN)):
        chosen = cases[(first.sky == "cloudy") & first.index.isin(minutes, level="minutes")]
        days = chosen["meter"].day
        reference, meter = (
            each.groupby(days).sum() for each in (chosen["meter"].reference_error.abs(), chosen["meter"].crps)
        )
        print(f"\nCloudy days, {minutes} minutes ahead, {len(chosen)} cases")
        for name in VARIANTS:
            crps, covered = chosen[name].crps, chosen[name].covered
            by_day, coverage = crps.groupby(days).sum(), covered.groupby(days).mean()
            print(
                f"  {name:13} CRPS {crps.mean():.3f}, skill {gain(by_day, reference)}, "
                f"against the meter {gain(by_day, meter)}, "
                f"coverage {covered.mean():.1%} (days {coverage.min():.0%} to {coverage.max():.0%})"
            )
    for name in ("camera+meter", "meter"):
        card = cards[name]
        ramps = ramp_cases(card.forecasts, truth).merge(card.days[card.days.sky == "cloudy"][["day"]])
        bins = pd.cut(ramps.probability.astype(float), [-1, 0.1, 0.3, 0.5, 0.7, 0.9, 1])
        print(f"\nRamps on cloudy days, {name}")
        print(card.ramps[card.ramps.sky == "cloudy"].round(3).to_string(index=False))
        print(
            ramps.groupby(bins, observed=True)
            .agg(stated=("probability", "mean"), happened=("happened", "mean"), cases=("day", "size"))
            .round(2)
        )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
