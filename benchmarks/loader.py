"""Measure memory and the loader's speed as a set in SKIPP'D's layout grows from 50 days to 500.

    python benchmarks/loader.py [--days 50 500] [--frames-a-day 700] [--batches 100] [--folder DIR]

Each set is made up, written as SKIPP'D's HDF5 file and times, and imported by `sunahead dataset import`. The
samples are the training examples of `sunset` at edge size (eight frames of 64 px, past power and labels),
drawn in one process from the page cache: first from the set itself, then from a run's cache. Private memory
is what that process has allocated; mapped frames are not, since the system drops them when it needs the
room. At 700 frames a day, as in SKIPP'D, 500 days need 26 GB of disk. Linux only.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import h5py
import numpy as np

SITE = """\
version: 1
site: {name: made-up, latitude: 37.427, longitude: -122.174, timezone: America/Los_Angeles}
plant: {dc_kw: 30.1, tilt_deg: 22.5, azimuth_deg: 195}
camera: {lens: {centre: [0.487, 0.455], horizon_radius: 0.435, north_deg: 15.6}}
"""
FIRST_NOON = datetime.fromisoformat("2017-03-09T12:30")


def write_release(folder: Path, days: int, frames_a_day: int) -> None:
    """Write a frame and a reading for each of so many minutes around noon."""
    rng, times = np.random.default_rng(0), []
    frames = rng.integers(0, 256, (frames_a_day, 64, 64, 3), np.uint8)
    with h5py.File(folder / "set.hdf5", "w") as file:
        images = file.create_dataset("trainval/images_log", (days * frames_a_day, 64, 64, 3), np.uint8)
        file["trainval/pv_log"] = rng.uniform(5, 20, len(images))
        for day in range(days):
            images[day * frames_a_day : (day + 1) * frames_a_day] = frames
            times += [FIRST_NOON + timedelta(day, minutes=n - frames_a_day // 2) for n in range(frames_a_day)]
    np.save(folder / "times_trainval.npy", np.array(times))
    (folder / "site.yaml").write_text(SITE)


def import_set(folder: Path) -> str:
    from sunahead.cli import build_app

    paths = {"--skippd": "set.hdf5", "--site": "site.yaml", "--out": "set"}
    with (folder / "import.log").open("w") as log, redirect_stdout(log):
        arguments = [f"{option}={folder / name}" for option, name in paths.items()]
        build_app("dataset")(["dataset", "import", *arguments], standalone_mode=False)
    size_mb = sum(path.stat().st_size for path in folder.rglob("*.day")) / 1e6
    peak_mb = memory_mb("VmHWM")
    return f"import: {size_mb:.0f} MB in {time.process_time():.0f} CPU s, peak memory {peak_mb:.0f} MB"


def draw_samples(folder: Path, batches: int) -> str:
    from sunahead_train.data.store import open_days
    from sunahead_train.loop.run import Run
    from sunahead_train.presets.registry import find_preset

    preset, lines = find_preset("sunset"), []
    model, days = preset.build(preset.sizes["edge"]), open_days([folder / "set"])

    class OnlyDrawing(Run):
        def fit(self, stage: str, module: Any, loss: Any, batch: Any, steps: int, **_: Any) -> Any:
            ready_s = time.process_time()
            samples = sum(len(batch(self.rng(stage, step))["frames"]) for step in range(steps))
            rate = samples / (time.process_time() - ready_s)
            lines[-1] += (
                f": ready in {ready_s - started_s:.1f} CPU s, {rate:.0f} samples a CPU second, "
                f"{memory_mb('RssAnon'):.0f} MB private memory"
            )

    for name, out in (("no cache", None), ("new cache", folder / "run"), ("resumed", folder / "run")):
        lines.append(name)
        started_s = time.process_time()
        model.fit_networks(OnlyDrawing(days, [], batches, out=out))
    return "\n  ".join(lines)


def memory_mb(kind: str) -> float:
    return int(re.findall(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def in_a_new_process(work: Callable[..., str], *arguments: object) -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--days", type=int, nargs="+", default=[50, 500])
    parser.add_argument("--frames-a-day", type=int, default=700)
    parser.add_argument("--batches", type=int, default=100)
    parser.add_argument("--folder", type=Path, help="where to put the sets for the while")
    arguments = parser.parse_args()
    for days in arguments.days:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            write_release(Path(folder), days, arguments.frames_a_day)
            print(f"{days} days of {arguments.frames_a_day} frames", flush=True)
            print(f"  {in_a_new_process(import_set, Path(folder))}", flush=True)
            print(f"  {in_a_new_process(draw_samples, Path(folder), arguments.batches)}", flush=True)


if __name__ == "__main__":
    main()
