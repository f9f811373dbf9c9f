"""Slow preparation that a run does once, however often it resumes and however many processes it has."""

import fcntl
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from sunahead.progress import track
from sunahead_train.data.array_file import Arrays, map_arrays, write_arrays
from sunahead_train.data.day import Day
from sunahead_train.loop.run import Run

FINGERPRINT_FRAMES = 3  # enough to notice another lens or mask, without reading the whole day


def prepared_days(run: Run, name: str, days: Sequence[Day], prepare: Callable[[Day], Arrays]) -> list[Arrays]:
    """Return `prepare(day)` for each day, mapped read-only from the run's cache.

    `name` is a file name that states every option on which `prepare` depends, such as "frames-64px".
    The processes of one machine share the work and the memory. A run without a folder keeps all in memory.
    """
    if run.cache is None:
        return [prepare(day) for day in track(days, f"Preparing {name}")]
    folder = run.cache / name
    folder.mkdir(parents=True, exist_ok=True)
    # Each process starts at another day, and later finds most of the others' done.
    order = np.roll(np.arange(len(days)), -(run.workers.rank * len(days) // run.workers.count)).tolist()
    found = {}
    for number in track(order, f"Preparing {name}") if run.workers.is_first else order:
        path = folder / f"{_fingerprint(days[number])}.safetensors"
        with path.with_suffix(".lock").open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if (arrays := _kept(path)) is None:
                write_arrays(path, prepare(days[number]), {"day": days[number].name})
                arrays, _ = map_arrays(path)
        found[number] = arrays
    return [found[number] for number in range(len(days))]


def computed_once(run: Run, name: str, count: int, compute: Callable[[int], Arrays]) -> Arrays:
    """Return `compute(0)` to `compute(count - 1)`, stacked. Each process computes a share and gets all.

    For small results that are slow to get, such as a trained stage's forecasts. `name` is a file name,
    unique in the run. Draw random numbers from `run.rng(name, number)`.
    """
    workers = run.workers
    path = run.cache / f"{name}.safetensors" if run.cache and workers.is_first else None
    if (kept := workers.from_first(_kept(path) if path else None)) is not None:
        return kept
    own = range(workers.rank, count, workers.count)
    shares = workers.from_all([compute(n) for n in (track(own, name) if workers.is_first else own)])
    results = [shares[number % workers.count][number // workers.count] for number in range(count)]
    stacked = {key: np.stack([result[key] for result in results]) for key in results[0]}
    if path:
        write_arrays(path, stacked, {})
    return stacked


def _kept(path: Path) -> Arrays | None:
    try:
        return map_arrays(path)[0]
    except (FileNotFoundError, ValueError):  # a damaged file is simply made again
        return None


def _fingerprint(day: Day) -> str:
    """Return a name that changes when the day is imported again with other readings, clock or lens."""
    digest = hashlib.sha256(day.name.encode())
    some_frames = day.frames[:: len(day.frames) // FINGERPRINT_FRAMES + 1]
    for array in (day.times_s, day.index, day.clear_sky, day.frame_times_s, day.visible, some_frames):
        digest.update(array.tobytes())
    return digest.hexdigest()[:24]
