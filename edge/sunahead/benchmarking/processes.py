"""Timing whole commands, each in a process of its own."""

import subprocess
import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path
from typing import Any

import yaml

from sunahead.benchmarking.forecasts import SMALL_FRAME_PX, START, simulated_jpeg, simulated_site
from sunahead.benchmarking.stopwatch import Timing, time_calls
from sunahead.errors import SunaheadError
from sunahead.sampling.history import SKY_HISTORY_MIN

SERVICE_MINUTES = SKY_HISTORY_MIN + 10  # long enough to fill the history of frames
REPLAY_DAYS, REPLAY_HOURS, REPLAY_EVERY_MIN = (1, 10), 8, 5
_REPORTING_MEMORY = """
from sunahead.cli import main
try:
    main()
finally:
    from sunahead.benchmarking.machine import peak_memory_mb
    print(peak_memory_mb())
"""


def time_help(runs: int = 5) -> Timing:
    return time_calls(lambda: _python("-m", "sunahead", "--help"), runs)


def measure_service() -> dict[str, float]:
    """Run the real service as `demo` does: with the default model, the embedded broker and the simulator."""
    return {"minutes": SERVICE_MINUTES} | _measure("demo", "--minutes", str(SERVICE_MINUTES))


def measure_replays(model: Path) -> list[dict[str, Any]]:
    """Replay one simulated day and then ten, to show how time and memory grow."""
    site, rows, results = simulated_site().site, ["time,power_kw"], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        keys = {"version", "site", "plant", "camera"}
        settings = site.model_dump(mode="json", include=keys, exclude_defaults=True)
        (folder / "site.yaml").write_text(yaml.safe_dump(settings))
        for day in range(max(REPLAY_DAYS)):
            for minutes in range(60 * REPLAY_HOURS):
                # Every day repeats the first, so that each costs the same.
                first = START + timedelta(minutes=minutes)
                at = first + timedelta(days=day)
                rows.append(f"{at.isoformat()},{simulated_site().reading(first).value:.2f}")
                if minutes % REPLAY_EVERY_MIN == 0:
                    local = at.astimezone(site.site.zone)
                    (folder / f"{local:%Y%m%d%H%M%S}.jpg").write_bytes(simulated_jpeg(first, SMALL_FRAME_PX))
            if day + 1 in REPLAY_DAYS:
                (folder / "power.csv").write_text("\n".join(rows))
                paths = {"site": "site.yaml", "images": ".", "power": "power.csv", "out": "out.jsonl"}
                options = [f"--{option}={folder / path}" for option, path in paths.items()]
                measured = _measure("replay", *options, f"--model={model}", f"--every={REPLAY_EVERY_MIN}")
                results.append({"days": day + 1} | measured)
    return results


def _measure(*arguments: str) -> dict[str, float]:
    began_s = time.perf_counter()
    output = _python("-c", _REPORTING_MEMORY, *arguments)
    return {"seconds": round(time.perf_counter() - began_s, 2), "peak_memory_mb": float(output.split()[-1])}


def _python(*arguments: str) -> str:
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)
    if done.returncode:
        raise SunaheadError(f"A command that was to be measured failed. {done.stderr.strip()[-500:]}")
    return done.stdout
