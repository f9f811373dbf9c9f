"""Measure how fast a data set gives samples, and whether memory stays flat as the set grows tenfold.

    python benchmarks/loader.py [--days 10] [--samples 3000] [--folder DIR]

The days are made up and hold a frame every two minutes, about 20 MB a day. A sample is a random case's
history, its last eight frames at 64 px and its truth. Each set is read by a process of its own, from the
page cache. Private memory is what the process has allocated; mapped frames are not, since the system drops
them when it needs the room. Linux only.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from sunahead.imaging.grid import GRID_DIRECTIONS
from sunahead.sampling.frames.inputs import frame_inputs
from sunahead.sampling.frames.settings import Layout
from sunahead.simulator.site import demo_site
from sunahead_train.data.day import day_minutes_s, make_day
from sunahead_train.data.store import open_days, write_day

LAYOUT = Layout(size_px=64, past_frames=8, step_min=2, leads_min=(15,))


def grow(folder: Path, numbers: range) -> None:
    site, visible = demo_site(), GRID_DIRECTIONS[..., 2] > 0.1
    frames = np.random.default_rng(0).integers(0, 256, (400, *visible.shape, 3), np.uint8)
    for number in numbers:
        date = str(np.datetime64("2025-04-01") + number)
        times_s = day_minutes_s(site, date)
        frame_times_s = times_s[100::2][: len(frames)]
        power = np.full(len(times_s), 100)
        write_day(
            folder, make_day(site, date, times_s, power, frame_times_s, frames[: len(frame_times_s)], visible)
        )


def read(folder: Path, samples: int) -> str:
    started_s = time.process_time()
    days = open_days([folder])
    cases, rng = [day.cases() for day in days], np.random.default_rng(0)
    opened_s = time.process_time()
    for number in rng.integers(len(days), size=samples):
        row = rng.choice(cases[number])
        frame_inputs(days[number].history(row), LAYOUT)
        days[number].future_index(row)
    rate = samples / (time.process_time() - opened_s)
    private_mb = int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000
    size_mb = sum(path.stat().st_size for path in folder.rglob("*.day")) / 1e6
    return (
        f"{len(days)} days, {size_mb:.0f} MB: opened in {opened_s - started_s:.2f} CPU seconds, "
        f"{rate:.0f} samples a CPU second, {private_mb:.1f} MB private memory"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--days", type=int, default=10, help="in the smaller set")
    parser.add_argument("--samples", type=int, default=3000)
    parser.add_argument("--folder", type=Path, help="where to put the sets for the while")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        for numbers in (range(arguments.days), range(arguments.days, 10 * arguments.days)):
            grow(Path(folder), numbers)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(pool.submit(read, Path(folder), arguments.samples).result(), flush=True)


if __name__ == "__main__":
    main()
