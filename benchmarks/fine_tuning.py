"""What 1, 3 and 7 days of a new simulated site add to the shipped model, scored on further days of it.

    python benchmarks/fine_tuning.py OUT

The site has broken skies, a dark and tinted camera, and a plant 1 km wide whose outline is not in its file.
"""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from sunahead.imaging.rectify import Rectifier
from sunahead.observations import to_datetime
from sunahead.sampling.history import AHEAD_MIN, PAST_MIN
from sunahead.simulator.site import SimulatedSite, demo_site
from sunahead_train.data.store import write_day
from sunahead_train.default.sites import measured_day

TRAINING_DAYS, TEST_DAYS, FILMED_MIN = (1, 3, 7), 6, 300
FIRST_S = 1_778_407_200  # 10:00 UTC on 10 May 2026
OUTLINE_M = ((-500, -500), (500, -500), (500, 500), (-500, 500))
OPTICS = (np.linspace(0, 1, 256)[:, None] ** 1.4 * [170, 150, 135]).astype(np.uint8)


def simulated_day(number):
    site = demo_site()
    truth = site.model_copy(update={"plant": site.plant.model_copy(update={"outline_m": OUTLINE_M})})
    world, rectify = SimulatedSite(truth, 77, "broken"), Rectifier(site)
    times_s = FIRST_S + 86_400 * number + 60.0 * np.arange(-PAST_MIN, FILMED_MIN + AHEAD_MIN)
    stamps_s = times_s[PAST_MIN:-AHEAD_MIN]
    skies = [rectify(world.frame(to_datetime(time_s))) for time_s in stamps_s]
    day = measured_day(world, site, times_s, np.random.default_rng(0))
    frames = np.array([OPTICS[sky.rgb, np.arange(3)] for sky in skies])
    return replace(day, frame_times_s=stamps_s, frames=frames, visible=skies[0].visible)


def sunahead(*arguments):
    subprocess.run([sys.executable, "-m", "sunahead", *map(str, arguments)], check=True)


def main():
    out, most = Path(sys.argv[1]), max(TRAINING_DAYS)
    for number in range(most + TEST_DAYS):
        day = simulated_day(number)
        for folder in [f"data-{count}" for count in TRAINING_DAYS if number < count] or ["test"]:
            write_day(out / folder, day)
    runs = [out / f"days-{count}" for count in TRAINING_DAYS]
    for count, run in zip(TRAINING_DAYS, runs, strict=True):
        sunahead("train", "default", "--from", "default", "--data", out / f"data-{count}", "--out", run)
    sunahead("evaluate", "default", *runs, "--data", out / "test", "--horizons", "2,5,15")


if __name__ == "__main__":
    main()
