"""Choose the two constants of the copula that ramps come from when there are no sampled paths.

python benchmarks/fit_ramp_correlation.py DATASET

Prints the Brier score of the ramp probabilities, in `meter` mode, for each pair. Needs the train extra.
"""

import itertools
import sys

import numpy as np

from sunahead.forecasting.blend import blend_quantiles
from sunahead.forecasting.model import Model
from sunahead.forecasting.ramps import ramp_within, step_correlation, whole_paths
from sunahead.sampling.expert import expert_quantiles
from sunahead.solar.plant import Plant
from sunahead_train.data.store import open_days

WINDOWS_MIN, EVERY_MIN = (5, 15, 30), 7
FIRSTS, POWERS = (0.2, 0.3, 0.45), (0.6, 0.9, 1.2)


def main(folder: str) -> None:
    days = open_days([folder])
    plant, model = Plant(days[0].site), Model.open(None, days[0].site)
    blend, threshold, cases = model.bundle.manifest.calibration["meter"], 0.1 * plant.rating, []
    for day in days:
        for row in day.cases(camera=False)[::EVERY_MIN]:
            ahead = slice(row + 1, row + 1 + max(WINDOWS_MIN))
            if not np.isnan(day.power[ahead]).any():
                index = blend_quantiles(blend, expert_quantiles(model.backend, day.history(row)))
                power = plant.to_power(index[: max(WINDOWS_MIN)], day.clear_sky[ahead, None] * plant.rating)
                cases.append((power, day.power[row], day.power[None, ahead]))

    def chances(paths: np.ndarray, present: float) -> list[tuple[float, float]]:
        ramps = [ramp_within(paths, present, minutes, threshold) for minutes in WINDOWS_MIN]
        return [(ramp.down_probability, ramp.up_probability) for ramp in ramps]

    happened = np.array([chances(measured, present) for _, present, measured in cases])
    print(f"{len(cases)} cases; ramps happened in {happened.mean():.1%} of windows")
    for first, power in itertools.product(FIRSTS, POWERS):
        rng, correlation = np.random.default_rng(0), step_correlation(first, power)
        stated = np.array(
            [chances(whole_paths(q, None, rng, correlation), present) for q, present, _ in cases]
        )
        brier = np.mean((stated - happened) ** 2)
        print(f"first {first}, power {power}: Brier {brier:.5f}, mean probability {stated.mean():.1%}")


if __name__ == "__main__":
    main(sys.argv[1])
