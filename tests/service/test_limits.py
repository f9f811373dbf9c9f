"""What is too large, too deep or too fast is refused by a service that has little memory to spare."""

import io
import json
import struct
import subprocess
import sys
import zlib
from datetime import timedelta

import pytest
from PIL import Image

from sunahead.simulator.site import SimulatedSite, demo_site
from support.cameras import encode
from support.mqtt import installed, wait_until
from support.service import HEALTHY, NOON, faults_of
from support.service_process import HEADROOM_MB, start_process


def png_that_claims(side_px):
    stream = io.BytesIO()
    Image.new("RGB", (8, 8)).save(stream, "PNG")
    png = bytearray(stream.getvalue())
    png[16:24] = struct.pack(">II", side_px, side_px)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    return png


def sparse_file(path, size_bytes):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as stream:
        stream.truncate(size_bytes)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory the Linux way")
def test_limits_under_a_memory_cap(tmp_path, mosquitto):
    def frame_path(suffix=".jpg"):
        return tmp_path / "frames" / f"{NOON + timedelta(minutes=len(statuses())):%Y%m%dT%H%M%SZ}{suffix}"

    def statuses():
        return listener.json("sunahead/demo/status")

    def cycle():
        count = len(statuses())
        print(file=process.stdin, flush=True)
        wait_until(lambda: len(statuses()) > count)
        return " ".join(statuses()[-1]["problems"])

    publisher = installed("mosquitto_pub")
    (tmp_path / "frames").mkdir()
    sparse_file(tmp_path / "state/sites/demo/learned.json", 8 << 30)
    listener = mosquitto.listen("sunahead/demo/+")
    with start_process("under_a_memory_cap", tmp_path, mosquitto.url) as process:
        assert process.stdout.readline() == "ready\n"
        wait_until(statuses)

        sparse_file(tmp_path / "huge", (HEADROOM_MB + 20) << 20)
        address = ["-h", "127.0.0.1", "-p", str(mosquitto.port)]
        subprocess.run([publisher, *address, "-t", "plant", "-q", "1", "-f", tmp_path / "huge"], check=True)
        sparse_file(frame_path(), 8 << 30)
        assert "far too large" in cycle()

        for topic in (
            "plant",
            "spBv1.0/STATE/scada",
            "spBv1.0/Sunahead/NCMD/demo",
            "sunahead/demo/update/offer",
        ):
            listener.publish(topic, b"[" * 60_000)
        frame_path(".png").write_bytes(png_that_claims(12_000))
        problems = cycle()
        assert "nests more than" in problems
        assert "is over 64 MB" in problems

        for _ in range(600):
            listener.client.publish("plant", b"1" * 60_000)
        listener.publish("plant", "1")
        assert "megapixels" in cycle()
        assert statuses()[-1]["meter"]["faults"] >= 600

        world = SimulatedSite(demo_site(), 1, "broken", size_px=96)
        for minute in range(2):
            frame_path().write_bytes(encode(world.frame(NOON + timedelta(minutes=4 + minute)).images[0]))
            listener.publish("plant", str(300 + minute))
            problems = cycle()
        assert (problems, faults_of(listener.json("sunahead/demo/forecast")[-1])) == ("", HEALTHY)
        assert "MemoryError" not in json.dumps(statuses())
        assert statuses()[-1]["broker"]["connections"] == 1
    assert process.returncode == 0
