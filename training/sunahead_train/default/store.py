"""Simulated cases, made a batch of days at a time and kept, so that an interrupted run need not start again."""

from pathlib import Path

import numpy as np

from sunahead.atomic import replacing
from sunahead.progress import track
from sunahead_train.default.cases import Arrays, Cases, day_arrays
from sunahead_train.default.simulated import simulated_day

DAYS_A_FILE = 50
# Days with frames and days without come from different seeds.
FIRST_METER_SEED = 10**7


def simulated_cases(days: int, camera: bool, folder: Path | None) -> Cases:
    starts = range(0, days, DAYS_A_FILE)
    title = "Simulating skies" if camera else "Simulating meters"
    return Cases.join(
        [
            day
            for start in track(starts, title)
            for day in simulated_batch(range(start, min(start + DAYS_A_FILE, days)), camera, folder)
        ],
        simulated=True,
    )


def simulated_batch(numbers: range, camera: bool, folder: Path | None) -> list[Arrays]:
    path = folder and folder / f"{'camera' if camera else 'meter'}-{numbers.start}-{numbers.stop}.npz"
    if path and path.exists():
        days: list[Arrays] = [{} for _ in numbers]
        with np.load(path) as stored:
            for key, array in stored.items():
                number, name = key.split("/")
                days[int(number)][name] = array
        return days
    first_seed = 0 if camera else FIRST_METER_SEED
    days = [day_arrays(simulated_day(first_seed + number, camera), camera, every_min=2) for number in numbers]
    if path:
        with replacing(path) as stream:
            arrays = {
                f"{number}/{name}": array for number, day in enumerate(days) for name, array in day.items()
            }
            np.savez(stream, **arrays)  # type: ignore[arg-type]
    return days
