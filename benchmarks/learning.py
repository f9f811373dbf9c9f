"""What learning on site does to the scores: the same days with it off and on.

python benchmarks/learning.py                 simulated plants whose site file is wrong
python benchmarks/learning.py DATASET...      recorded days, from `sunahead dataset import`

With --camera the forecasts use frames too, which takes ten times as long. Needs the train extra.
"""

import argparse
from collections.abc import Iterable, Iterator
from datetime import datetime, timezone

import numpy as np
import pandas as pd

from sunahead import Forecaster, Reading, Site
from sunahead.forecasting.model import Model
from sunahead.imaging.grid import Sky
from sunahead.imaging.rectify import Rectifier
from sunahead.observations import to_datetime
from sunahead.simulator.site import SimulatedSite, demo_site
from sunahead.solar.sun import DAY_S
from sunahead_train.data.store import open_days

FIRST_DAY_S = datetime(2025, 4, 7, tzinfo=timezone.utc).timestamp()
MISTAKES = {
    "none": {},
    "rating -20 %": {"dc_kw": 400},
    "rating +20 %": {"dc_kw": 600},
    "azimuth -20": {"azimuth_deg": 160},
    "azimuth +20": {"azimuth_deg": 200},
}

Recording = tuple[np.ndarray, np.ndarray, list[Sky]]  # one day: minutes, their power, and skies


def scored_cases(site: Site, model: Model, days: Iterable[Recording], learning: bool) -> pd.DataFrame:
    settings = site.forecast.model_copy(
        update={"learning": learning, "horizons_min": (1,), "ramp_windows_min": ()}
    )
    forecaster, cases = Forecaster(site.model_copy(update={"forecast": settings}), model), []
    for number, (times_s, power, skies) in enumerate(days, start=1):
        for sky in skies:
            forecaster.add_sky(sky)
        known = np.flatnonzero(~np.isnan(power))
        for row in range(known[0], known[-1] + 1):
            forecaster.add_reading(Reading(to_datetime(times_s[row]), power[row]))
            forecaster.forecast(to_datetime(times_s[row]))
            cases += [vars(case) | {"day": number, "learning": learning} for case in forecaster.just_scored]
    return pd.DataFrame(cases)


def simulated_days(seed: int, camera: bool) -> Iterator[Recording]:
    world, rectify = SimulatedSite(demo_site(), seed, size_px=128), Rectifier(demo_site())
    for day in range(3):
        times_s = FIRST_DAY_S + day * DAY_S + 60.0 * np.arange(6 * 60, 19 * 60)
        skies = [rectify(world.frame(to_datetime(time_s))) for time_s in times_s[::2] if camera]
        yield times_s, world.power(times_s), skies


def on_simulated_plants(seeds: int, camera: bool) -> None:
    truth, parts = demo_site(), []
    model = Model.open(None, truth)
    for seed in range(seeds):
        days = list(simulated_days(seed, camera))
        for name, mistake in MISTAKES.items():
            site = truth.model_copy(update={"plant": truth.plant.model_copy(update=mistake)})
            for learning in (False, True):
                parts.append(scored_cases(site, model, days, learning).assign(mistake=name, seed=seed))
    third = pd.concat(parts).query("day == 3")
    each = third.groupby(["mistake", "learning", "seed"])[["crps", "covered"]].mean()
    table = each.groupby(["mistake", "learning"]).agg({"crps": "mean", "covered": ["mean", "min", "max"]})
    print(f"Third simulated day, all scored horizons, over {seeds} seeds\n{table.round(3)}")


def on_recorded_days(folder: str, camera: bool) -> None:
    days = open_days([folder])
    recordings = [
        (day.times_s, day.power, [day.sky(n) for n in range(len(day.frames)) if camera]) for day in days
    ]
    site, model = days[0].site, Model.open(None, days[0].site)
    cases = pd.concat([scored_cases(site, model, recordings, learning) for learning in (False, True)])
    table = cases.pivot_table(["crps", "covered"], "minutes", "learning", margins=True).drop(
        columns="All", level=1
    )
    print(f"{site.site.name}, {len(days)} days, {model.label}\n{table.round(4)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("datasets", nargs="*")
    parser.add_argument("--camera", action="store_true")
    parser.add_argument("--seeds", type=int, default=6)
    arguments = parser.parse_args()
    for dataset in arguments.datasets:
        on_recorded_days(dataset, arguments.camera)
    if not arguments.datasets:
        on_simulated_plants(arguments.seeds, arguments.camera)
