"""Simulated days and stretches. They are the same for every run, so the user's cache folder keeps them."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from sunahead.config.site import Site
from sunahead.progress import track
from sunahead_train.data.array_file import map_arrays, write_arrays
from sunahead_train.data.day import Day
from sunahead_train.default.simulated import Stretch, simulated_meter_day, simulated_stretch


def simulated_stretches(count: int) -> list[Stretch]:
    return [_kept(f"sky-{n}", simulated_stretch, n) for n in track(range(count), "Simulating skies")]


def simulated_meter_days(count: int) -> list[Day]:
    def without_truth(number: int) -> Stretch:
        return Stretch(simulated_meter_day(number), np.zeros(0, np.uint8))

    return [_kept(f"meter-{n}", without_truth, n).day for n in track(range(count), "Simulating meters")]


def _kept(name: str, simulate: Callable[[int], Stretch], number: int) -> Stretch:
    """Return the stretch mapped from its file, so that memory does not grow with their number."""
    path = _folder() / f"{name}.safetensors"
    if not path.exists():
        stretch = simulate(number)
        arrays = {key: value for key, value in vars(stretch.day).items() if isinstance(value, np.ndarray)}
        note = {"date": stretch.day.date, "site": stretch.day.site.model_dump_json(exclude_defaults=True)}
        write_arrays(path, arrays | {"truth": stretch.truth}, note)
    arrays, note = map_arrays(path)
    truth = arrays.pop("truth")
    return Stretch(Day(Site.model_validate_json(note["site"]), note["date"], **arrays), truth)


@cache
def _folder() -> Path:
    """Name the folder after a sample of its content, so that a changed simulator starts a new one."""
    day = simulated_stretch(0).day
    digest = hashlib.sha256(day.frames.tobytes() + day.index.round(4).tobytes()).hexdigest()
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sunahead" / f"skies-{digest[:12]}"
    )
