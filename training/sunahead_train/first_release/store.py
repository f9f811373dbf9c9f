"""Simulated cases. They are the same for every run, so they are kept in the user's cache folder."""

import hashlib
import os
from functools import cache
from pathlib import Path

import numpy as np

from sunahead.atomic import replacing
from sunahead.progress import track
from sunahead_train.first_release.cases import Arrays, Cases, day_arrays
from sunahead_train.first_release.simulated import simulated_day

DAYS_A_FILE = 50
FIRST_METER_SEED = 10**7  # so that days without frames differ from those with them


def simulated_cases(days: int, camera: bool) -> Cases:
    starts = track(range(0, days, DAYS_A_FILE), "Simulating skies" if camera else "Simulating meters")
    batches = [_batch(range(start, min(start + DAYS_A_FILE, days)), camera) for start in starts]
    return Cases.join([day for batch in batches for day in batch], simulated=True)


def _batch(numbers: range, camera: bool) -> list[Arrays]:
    if len(numbers) < DAYS_A_FILE:
        return _simulate(numbers, camera)
    path = _folder() / f"{'camera' if camera else 'meter'}-{numbers.start}-{numbers.stop}.npz"
    if not path.exists():
        days = _simulate(numbers, camera)
        arrays = {f"{number}/{name}": array for number, day in enumerate(days) for name, array in day.items()}
        with replacing(path) as stream:
            np.savez(stream, **arrays)  # type: ignore[arg-type]
        return days
    days = [{} for _ in numbers]
    with np.load(path) as stored:
        for key, array in stored.items():
            number, name = key.split("/")
            days[int(number)][name] = array
    return days


def _simulate(numbers: range, camera: bool) -> list[Arrays]:
    first_seed = 0 if camera else FIRST_METER_SEED
    return [day_arrays(simulated_day(first_seed + number, camera), camera, every_min=2) for number in numbers]


@cache
def _folder() -> Path:
    """Name the folder after a sample of its content, so that a changed simulator starts a new one."""
    sample = b"".join(array.tobytes() for day in _simulate(range(6), True) for array in day.values())
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return home / "sunahead" / f"simulated-{hashlib.sha256(sample).hexdigest()[:12]}"
