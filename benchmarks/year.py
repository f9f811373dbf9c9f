"""Time and memory of replaying, and then scoring, a year of one-minute readings without a camera.

    python benchmarks/year.py [--days 365] [--folder DIR]

The readings are invented: a 9 MW plant under clear, overcast and broken skies, logged day and night. Both
commands run as a user runs them, in processes of their own. Run it on an idle machine.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from sunahead.config.loading import load_site
from sunahead.solar.plant import Plant

SITE = """\
version: 1
site: {name: year, latitude: 40.0, longitude: -4.0, timezone: Europe/Madrid}
plant: {dc_kw: 9000, tilt_deg: 25, ac_limit_kw: 7500}
"""
START = "2023-03-20"  # an equinox, so that a short run has a year's share of night


def write_readings(folder: Path, days: int) -> None:
    rng, plant = np.random.default_rng(0), Plant(load_site(folder / "site.yaml"))
    times = pd.date_range(START, periods=1440 * days, freq="min", tz="UTC")
    cloud = lfilter([0.44], [1, -0.9], rng.normal(size=times.size))  # of unit variance; lasts ten minutes
    cover = np.repeat(np.resize([0, 3, -0.5, 1, -3], days), 1440)
    index = 0.25 + 0.75 / (1 + np.exp(-4 * (cloud + cover))) + rng.normal(0, 0.004, times.size)
    power = np.concatenate([plant.clear_sky(day) for day in np.split(times.as_unit("s").asi8, days)]) * index
    pd.DataFrame({"time": times, "power_kw": power.round(1)}).to_csv(folder / "power.csv", index=False)


def measure(folder: Path, *arguments: str) -> None:
    command = [sys.executable, "-m", "sunahead", *arguments, "--site=site.yaml", "--power=power.csv"]
    started_s = time.monotonic()
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"sunahead {arguments[0]} failed.")
    print(
        f"{arguments[0]:<7} {time.monotonic() - started_s:7.1f} s, "
        f"{usage.ru_utime + usage.ru_stime:7.1f} s of CPU, "
        f"peak memory {usage.ru_maxrss / 1024:.0f} MB",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--folder", type=Path, help="Keep the files here.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "site.yaml").write_text(SITE)
        write_readings(folder, options.days)
        print(f"{options.days} days, {os.cpu_count()} {platform.machine()} cores")
        measure(folder, "replay", "--out=forecasts.jsonl.gz")
        print(f"wrote   {(folder / 'forecasts.jsonl.gz').stat().st_size / 2**20:7.1f} MB")
        measure(folder, "score", "forecasts.jsonl.gz")


if __name__ == "__main__":
    main()
