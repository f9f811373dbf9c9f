"""The figures of docs/results/accuracy.md: recordings replayed in each mode, and with the futures spoilt.

    python benchmarks/accuracy.py OUT RECORDING [RECORDING ...] [--variants NAME ...] [--minutes 5 10 15]

A recording is a folder with images/ and power.csv, and a site.yaml in it or beside it. Each variant's
forecasts stay in OUT, for `sunahead score` or any other scorer; those already there are not made again.
"""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from sunahead import Forecaster, load_site
from sunahead.atomic import replacing
from sunahead.files.frames import find_frames, read_frame
from sunahead.files.power import read_power
from sunahead.forecasting.replay import Replay
from sunahead.progress import track
from sunahead.sampling.fields.futures import Fields
from sunahead.sampling.fields.power import shade_plant
from sunahead.scoring.cases import Truth, ramp_cases
from sunahead.scoring.forecast_file import read_forecasts
from sunahead.scoring.scorecard import make_scorecard

HORIZONS_MIN = (1, 2, 3, 5, 10, 15, 30, 60)
VARIANTS = ("meter", "camera+meter", "camera", "other-optics", "mean-field", "swapped")
OTHER_OPTICS = (np.linspace(0, 1, 256)[:, None] ** 1.4 * [170, 150, 135]).astype(np.uint8)


def through_other_optics(files, site):
    """Darker, tinted, and with another tone curve."""
    frame = read_frame(files, site)
    return replace(frame, images=tuple(OTHER_OPTICS[image, np.arange(3)] for image in frame.images))


def mean_field(fields, noise, points, minutes, sampled=Fields.at):
    found = sampled(fields, noise, points, minutes)
    return np.broadcast_to(found.mean(0), found.shape)


def swapping(replay):
    """Return a stand-in for `shade_plant` that gives each case the futures of a random other one."""
    pool = []

    def noting(*arguments):
        pool.append(shade_plant(*arguments))
        return pool[-1]

    with patch("sunahead.sampling.fields.sampler.shade_plant", noting):
        for _ in replay.drafts():
            pass
    rng = np.random.default_rng(0)
    return lambda *_: pool[rng.integers(len(pool))]


def write_forecasts(path, variant, site, frames, power, model):
    def replay(every_min=1):
        given = [] if variant == "meter" else frames, None if variant == "camera" else power
        return Replay(Forecaster(site, model), *given, every_min)

    change = nullcontext()
    if variant == "other-optics":
        change = patch("sunahead.forecasting.replay.read_frame", through_other_optics)
    if variant == "mean-field":
        change = patch.object(Fields, "at", mean_field)
    if variant == "swapped":
        change = patch("sunahead.sampling.fields.sampler.shade_plant", swapping(replay(every_min=10)))
    with change, replacing(path) as stream:
        for forecast in track(replay(), path.name):
            stream.write(f"{forecast.to_json()}\n".encode())


def scored(recording, variant, out, model):
    """Return the recording's quantile cases, and its cases of the first cloud within 15 minutes."""
    site = load_site(next(filter(Path.exists, (recording / "site.yaml", recording.parent / "site.yaml"))))
    power, path = read_power(recording / "power.csv", site), out / f"{recording.name}-{variant}.jsonl"
    if not path.exists():
        write_forecasts(path, variant, site, find_frames(recording / "images", site), power, model)
    truth = Truth(site, power, 80)
    card = make_scorecard(read_forecasts(path, truth.plant.unit, HORIZONS_MIN), truth)
    ramps = ramp_cases(card.forecasts, truth).query("calm and direction == 'down' and minutes == 15")
    ramps = ramps[ramps.day.isin(card.tally.cloudy)]
    return [
        table.assign(day=recording.name + table.day).set_index(["day", "issued_s", "minutes"])
        for table in (card.cases, ramps.assign(brier=(ramps.probability - ramps.happened) ** 2.0))
    ]


def gain(scores, references):
    """Return 1 - score / reference, with a 90 % interval from resampling the days."""
    scores, references = (each.groupby("day").sum().to_numpy(float) for each in (scores, references))
    days = np.random.default_rng(0).integers(len(scores), size=(2000, len(scores)))
    low, high = np.quantile(1 - scores[days].sum(1) / references[days].sum(1), [0.05, 0.95])
    return f"{1 - scores.sum() / references.sum():.1%} ({low:.1%} to {high:.1%})"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("recordings", nargs="+", type=Path)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS[1:], default=VARIANTS[1:])
    parser.add_argument("--minutes", nargs="+", type=int, default=[5, 10, 15], help="to sum up")
    parser.add_argument("--model", type=Path)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    found = {
        name: [scored(each, name, arguments.out, arguments.model) for each in arguments.recordings]
        for name in ("meter", *arguments.variants)
    }
    cases, ramps = (
        pd.concat(
            {name: pd.concat(p[n] for p in parts) for name, parts in found.items()}, axis=1, join="inner"
        )
        for n in (0, 1)
    )
    for sky, of_sky in cases.groupby(cases["meter"].sky):
        for minutes in (arguments.minutes, *([each] for each in HORIZONS_MIN)):
            chosen = of_sky[of_sky.index.isin(minutes, level="minutes")]
            print(f"\n{sky.capitalize()} days, {minutes} minutes ahead, {len(chosen)} cases")
            for name in found if len(chosen) else ():
                own, meter = chosen[name], chosen["meter"]
                print(
                    f"  {name:13} CRPS {own.crps.mean():.3f}, RMSE {(own.error**2).mean() ** 0.5:.3f}, "
                    f"skill {gain(own.crps, meter.reference_error.abs())}, "
                    f"gain {gain(own.crps, meter.crps)}, coverage {own.covered.mean():.1%}"
                )
    print(f"\nThe first cloud within 15 minutes: {ramps['meter'].happened.sum()} in {len(ramps)} cases")
    for name in found if len(ramps) else ():
        own = ramps[name]
        warned = own.happened[own.probability >= 0.5].astype(bool)
        print(
            f"  {name:13} warned of {warned.sum()}, false alarms {(~warned).sum()}, "
            f"Brier gain {1 - own.brier.sum() / ramps['meter'].brier.sum():.1%}"
        )


if __name__ == "__main__":
    main()
