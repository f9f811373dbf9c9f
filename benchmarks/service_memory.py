"""The memory that `sunahead run` and its capture process hold together, in real time.

    python benchmarks/service_memory.py [--minutes 130] [--frame-px 2048]

The camera is an HTTP server that shows a simulated sky, and the meter is a growing CSV file. The embedded
broker is on, and the status page is being watched. It needs Linux.
"""

import argparse
import mmap
import socket
import subprocess
import sys
import tempfile
import threading
import time
from datetime import datetime, timezone
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.request import urlopen

import cv2
import numpy as np
import yaml

from sunahead.config.site import Site
from sunahead.simulator.site import SimulatedSite, demo_site

PRESENT, FILE_BACKED = np.uint64(1 << 63), np.uint64(1 << 61)  # bits of /proc/PID/pagemap


def resident_pages(pid):
    """Return the number of a process's own pages, and the set of those it has from files."""
    own, from_files = 0, set()
    with Path(f"/proc/{pid}/pagemap").open("rb", buffering=0) as pagemap:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            span, rights, offset, _, inode = line.split()[:5]
            if rights.startswith("r"):
                first, last = (int(address, 16) // mmap.PAGESIZE for address in span.split("-"))
                pagemap.seek(8 * first)
                kinds = np.frombuffer(pagemap.read(8 * (last - first)), np.uint64) & (PRESENT | FILE_BACKED)
                own += np.count_nonzero(kinds == PRESENT)
                pages = np.flatnonzero(kinds == PRESENT | FILE_BACKED) + int(offset, 16) // mmap.PAGESIZE
                from_files.update((inode, page) for page in pages.tolist())
    return own, from_files


def held_by_children_mb(pid):
    """Leave out the pages of libraries that the parent holds too; a resident size would count them again."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [resident_pages(child) for path in lists for child in path.read_text().split()]
    parents = resident_pages(pid)[1]
    return sum(own + len(from_files - parents) for own, from_files in children) * mmap.PAGESIZE / 1e6


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def morning_site():
    """Return the demo's site, moved to where it is now ten o'clock by the sun."""
    site = demo_site().model_dump(
        mode="json", include={"version", "site", "plant", "camera"}, exclude_defaults=True
    )
    site["site"] |= {"latitude": 10, "longitude": (150 - time.time() / 240 + 180) % 360 - 180}
    return site


def start_camera(world, frame_px):
    class Snapshot(BaseHTTPRequestHandler):
        def do_GET(self):
            picture = cv2.resize(world.frame(datetime.now(timezone.utc)).images[0], (frame_px, frame_px))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(cv2.imencode(".jpg", picture[..., ::-1])[1].tobytes())

        def log_message(self, *_):
            pass

    server = HTTPServer(("127.0.0.1", 0), Snapshot)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}/"


def main(minutes, frame_px, folder):
    site, power, page_port = morning_site(), folder / "power.csv", free_port()
    world = SimulatedSite(Site.model_validate(site), sky="broken")
    site["camera"]["http"] = {"url": start_camera(world, frame_px)}
    site["meter"] = {"csv": {"path": str(power)}, "unit": "kW"}
    site["mqtt"], site["page"] = {"embedded": {"port": free_port()}}, {"port": page_port}
    site["device"] = {"state_dir": str(folder / "state"), "check_clock": False}
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    power.write_text("time,power\n")
    service = subprocess.Popen([sys.executable, "-m", "sunahead", "run", "--site", folder / "site.yaml"])
    try:
        capture_mb = 0
        for minute in range(1, minutes + 1):
            for _ in range(6):
                reading = world.reading(datetime.now(timezone.utc))
                with power.open("a") as stream:
                    stream.write(f"{reading.time.isoformat()},{reading.value:.2f}\n")
                time.sleep(10)
                capture_mb = max(capture_mb, held_by_children_mb(service.pid))
            urlopen(f"http://127.0.0.1:{page_port}/state.json").read()
            status = Path(f"/proc/{service.pid}/status").read_text()
            peak_mb = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
            print(f"Minute {minute}: peak {peak_mb:.0f} MB, and capture adds {capture_mb:.0f} MB", flush=True)
    finally:
        service.terminate()
        service.wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=int, default=130)
    parser.add_argument("--frame-px", type=int, default=2048)
    with tempfile.TemporaryDirectory() as name:
        main(**vars(parser.parse_args()), folder=Path(name))
