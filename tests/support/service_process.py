"""The service in a process of its own, for tests that kill it or cap its memory."""

import json
import os
import re
import resource
import signal
import subprocess
import sys
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

from sunahead.service import loop
from support.mqtt import free_port
from support.service import NOON, Rig

HEADROOM_MB = 150


def start_process(scenario, *arguments):
    """Run one of the functions below. Its standard input and output are text pipes."""
    command = [sys.executable, "-m", "support.service_process", scenario, *map(str, arguments)]
    tests = Path(__file__).parents[1]
    return subprocess.Popen(command, cwd=tests, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def killed_while_writing(folder):
    """Live four times in one folder, each time dying half-way through another kind of file."""
    loop.SAVE_EVERY_CYCLES = 1
    for life, doomed in enumerate([".jpg", ".json.gz", "forecasts.jsonl", "learned.json"]):
        if (child := os.fork()) == 0:
            absent = SimpleNamespace(url=f"mqtt://127.0.0.1:{free_port()}")
            start = NOON + timedelta(minutes=10 * life)
            rig = Rig(Path(folder), absent, start=start, connect=False, archive={"min_free_gb": 0})
            rig.run(3)
            _die_when_writing(doomed)
            rig.run()
            os._exit(0)
        print(
            json.dumps({"start_min": 10 * life, "signal": os.WTERMSIG(os.waitpid(child, 0)[1])}), flush=True
        )


def _die_when_writing(doomed):
    real_open = Path.open

    def open_and_die(path, mode="r", *args, **options):
        if doomed in path.name and mode in ("wb", "a+b"):
            with real_open(path, mode) as stream:
                stream.write(b'{"half of')
            os.kill(os.getpid(), signal.SIGKILL)
        return real_open(path, mode, *args, **options)

    Path.open = open_and_die


def under_a_memory_cap(folder, broker_url):
    """Take a watched folder and an MQTT meter, and run one cycle for each line of input."""
    sections = {
        "camera": {"folder": {"path": Path(folder) / "frames"}},
        "meter": {"mqtt": {"topic": "plant"}},
        "sparkplug": {"primary_host": "scada"},
    }
    with Rig(Path(folder), SimpleNamespace(url=broker_url), connect=False, **sections) as rig:
        rig.wait_connected()
        rig.wait_for_meter()
        rig.run()
        used_bytes = int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1]) << 10
        resource.setrlimit(resource.RLIMIT_DATA, (used_bytes + (HEADROOM_MB << 20),) * 2)
        print("ready", flush=True)
        for _ in sys.stdin:
            rig.wait_for_meter()
            rig.run()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
