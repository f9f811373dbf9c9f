"""Run the real service for simulated days, and watch its memory, threads, open files and cycles.

    python benchmarks/soak.py [--days 30] [--embedded]

Everything is switched on: the shipped model, learning, the archive (capped so that it deletes days),
Sparkplug, flat topics, the status page and an MQTT meter. Each day the broker is away for 20 minutes.
Only the clock, the sky and the plant are simulated. It needs Linux, and mosquitto unless --embedded.
The exit status is 1 if a target is missed.
"""

import argparse
import json
import logging
import platform
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from datetime import datetime, timezone
from pathlib import Path
from urllib.request import urlopen

import numpy as np

from sunahead.config.site import Site
from sunahead.demo.devices import EveryMinute
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message
from sunahead.observations import to_datetime
from sunahead.service.clock import SimulatedClock
from sunahead.service.loop import Service
from sunahead.simulator.site import SimulatedSite, demo_site
from sunahead.statuspage import server

START_S = datetime(2026, 3, 15, tzinfo=timezone.utc).timestamp()  # 30 days from here cross a change of clocks
DAY_MIN = 1440
OUTAGE_MIN = range(720, 740)
MAX_GROWTH_MB = 10
WAIT_S = 60


class Mosquitto:
    def __init__(self, folder: Path, port: int) -> None:
        self._config = folder / "mosquitto.conf"
        self._config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
        self.start()

    def start(self) -> None:
        program = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
        self._process = subprocess.Popen([program, "-c", self._config], stderr=subprocess.DEVNULL)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


def make_site(folder: Path, port: int, embedded: bool) -> Site:
    broker = {"embedded": {"port": port}} if embedded else {"broker": f"mqtt://127.0.0.1:{port}"}
    sections = {
        "mqtt": broker | {"flat_topics": True},
        "meter": {"mqtt": {"topic": "plant", "json_path": "kw", "time_path": "at"}},
        # Flat topics for all 60 horizons would take most of the run, and add nothing but more of the same.
        "forecast": {"horizons_min": [5, 60]},
        "sparkplug": {},
        "archive": {"max_gb": 0.02, "min_free_gb": 0},
        "device": {"state_dir": folder, "issue_delay_s": 0},
        "page": {"port": 0},
    }
    return Site.model_validate(demo_site().model_dump(exclude_unset=True) | sections)


def process_status() -> dict[str, int]:
    pairs = re.findall(r"(VmRSS|RssAnon|Threads):\s*(\d+)", Path("/proc/self/status").read_text())
    return {name: int(number) for name, number in pairs}


def resident_mb() -> np.ndarray:
    """Return all resident memory, and the process's own. The system may drop the rest, and so hide a leak."""
    status = process_status()
    return np.array([status["VmRSS"], status["RssAnon"]]) * 1024 / 1e6


def soak(days: int, embedded: bool, stack: ExitStack) -> bool:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    broker = None if embedded else stack.enter_context(closing(Mosquitto(folder, port)))
    site, clock = make_site(folder, port, embedded), SimulatedClock(START_S)
    world = SimulatedSite(site, size_px=96)
    service = stack.enter_context(closing(Service(site, clock, EveryMinute(world.frame))))
    device = service.publisher.connection
    heard = np.zeros(days * DAY_MIN, bool)  # allocated now, so that counting adds no memory
    camera_cycles = 0

    def hear(message: Message) -> None:
        nonlocal camera_cycles
        forecast = json.loads(message.payload)
        issued_s = datetime.fromisoformat(forecast["issued_at"].replace("Z", "+00:00")).timestamp()
        camera_cycles += forecast["mode"] == "camera+meter"
        heard[round((issued_s - START_S) / 60)] = True

    control_room = stack.enter_context(closing(Connection(site.mqtt, "control-room")))
    for leaf in ("forecast", "history"):
        control_room.subscribe(site.mqtt.topic(site.site.name, leaf), hear)
    control_room.start()

    def wait_for_connections() -> None:
        for connection in (control_room, device):
            connection.wait_connected(WAIT_S, through_faults=True)

    server.WATCHED_FOR_S = 0.2  # or each hourly visit to the page would last simulated hours
    wait_for_connections()
    print("day highest MB  own MB  threads  files  camera+meter  not heard  missed  CPU s", flush=True)
    rows = []
    for day in range(1, days + 1):
        power_kw = world.power(clock.now_s() + 60.0 * np.arange(DAY_MIN))
        highest_mb = np.zeros(2)
        for minute in range(DAY_MIN):
            if broker and minute == OUTAGE_MIN.start:
                control_room.publish("sync", "").result(WAIT_S)
                broker.close()
            elif broker and minute == OUTAGE_MIN.stop:
                broker.start()
                wait_for_connections()
            now = to_datetime(clock.now_s())
            reading = json.dumps({"kw": power_kw[minute], "at": now.isoformat()})
            control_room.publish("plant", reading).result(WAIT_S)
            service.tick()
            device.flush(WAIT_S)  # a real minute would be more than enough
            highest_mb = np.maximum(highest_mb, resident_mb())
            service.idle(threading.Event())
            if minute % 60 == 0 and service.page:
                for route in ("metrics", "state.json"):
                    urlopen(service.page.url + route).close()
        time.sleep(1)  # for the last messages, and for the page's request threads to end
        rows.append((*highest_mb, process_status()["Threads"], len(list(Path("/proc/self/fd").iterdir()))))
        unheard = day * DAY_MIN - int(heard.sum())
        print(
            f"{day:3} {rows[-1][0]:10.1f} {rows[-1][1]:7.1f} {rows[-1][2]:8} {rows[-1][3]:6} "
            f"{camera_cycles:13} {unheard:10} {service.missed_cycles:7} {time.process_time():6.0f}",
            flush=True,
        )
    *growths_mb, threads, files = np.max(rows, axis=0) - rows[0]
    memory_mb = max(growths_mb)
    print(
        f"Most growth after the first day: {memory_mb:.1f} MB, {threads:.0f} threads, {files:.0f} files.\n"
        f"{heard.sum()} of {heard.size} forecasts arrived.\n"
        f"{platform.machine()}, Python {platform.python_version()}"
    )
    return memory_mb < MAX_GROWTH_MB and threads == files == service.missed_cycles == 0 and bool(heard.all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--embedded", action="store_true", help="use the embedded broker, with no outages")
    options = parser.parse_args()
    if options.days < 2:
        parser.error("growth is measured from the end of the first day, so --days must be at least 2")
    logging.basicConfig(level=logging.ERROR)  # the daily outage is expected
    with ExitStack() as stack:
        sys.exit(0 if soak(options.days, options.embedded, stack) else 1)


if __name__ == "__main__":
    main()
