"""`sunahead run` as systemd would run it, on the real clock."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from datetime import datetime, timedelta, timezone
from urllib.request import urlopen

import pytest
import yaml

from sunahead.commands.run import command
from sunahead.errors import SunaheadError
from support.cameras import encode, sky_picture
from support.forecasting import check_message
from support.mqtt import TIMEOUT_S, Listener, Mosquitto, free_port, wait_until

PASSWORD = "correct-horse-battery"


def write_site(folder, solar_hour, **sections):
    """Put the site on the equator, where it is now `solar_hour` o'clock."""
    now = datetime.now(timezone.utc)
    longitude = ((solar_hour - now.hour - now.minute / 60) * 15 + 180) % 360 - 180
    site = {
        "version": 1,
        "site": {"name": "roof", "latitude": 0, "longitude": longitude},
        "plant": {"dc_kw": 100},
    }
    site |= {"device": {"state_dir": "state", "check_clock": False}, "page": {"enabled": False}} | sections
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder / "site.yaml"


@contextmanager
def running(site_file):
    """Yield the process and the socket on which it notifies systemd, once it is ready."""
    address = f"sunahead-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{address}")
        systemd.settimeout(2 * TIMEOUT_S)
        arguments = [sys.executable, "-m", "sunahead", "run", "--site", site_file]
        environment = os.environ | {"NOTIFY_SOCKET": f"@{address}"}
        with subprocess.Popen(arguments, env=environment, stderr=subprocess.PIPE, text=True) as process:
            try:
                assert systemd.recv(99) == b"READY=1"
                yield process, systemd
            finally:
                process.kill()


def test_a_watched_folder_to_a_broker_with_a_password_and_a_clean_stop(tmp_path):
    (tmp_path / "password").write_text(PASSWORD + "\n")
    (tmp_path / "frames").mkdir()
    stamp = datetime.now(timezone.utc) - timedelta(minutes=1)
    (tmp_path / "frames" / f"{stamp:%Y%m%dT%H%M%SZ}.jpg").write_bytes(encode(sky_picture(size_px=128)))
    with Mosquitto(tmp_path / "broker", {"device": PASSWORD}) as broker:
        listener = broker.listen(login=("device", PASSWORD))
        mqtt = {"broker": broker.url, "username": "device", "password": {"file": "password"}}
        camera = {"folder": {"path": "frames"}, "lens": {"horizon_radius": 0.48, "north_deg": 0}}
        sources = {"camera": camera, "meter": {"mqtt": {"topic": "plant"}}}
        with running(write_site(tmp_path, 12, mqtt=mqtt, **sources)) as (process, systemd):
            forecast = json.loads(listener.wait("sunahead/roof/forecast")[0].payload)
            listener.publish("plant", PASSWORD)  # text in place of a number gets quoted in the log
            process.send_signal(signal.SIGTERM)
            wait_until(lambda: systemd.recv(99) == b"STOPPING=1")
            log = process.communicate(timeout=TIMEOUT_S)[1]
        assert process.returncode == 0
        wait_until(lambda: listener.json("sunahead/roof/status")[-1]["state"] == "stopped")
    check_message(forecast, limit=120)
    assert (forecast["mode"], len(forecast["horizons"])) == ("camera", 60)
    assert PASSWORD not in log
    lines = [json.loads(line) for line in log.splitlines()]
    assert next(line["issued_at"] for line in lines if "mode" in line) == forecast["issued_at"]
    assert {line["level"] for line in lines} == {"info"}


def test_at_night_it_feeds_the_watchdog_and_its_death_is_announced(tmp_path, mosquitto):
    listener = mosquitto.listen()
    with running(write_site(tmp_path, 0, mqtt={"broker": mosquitto.url}, sparkplug={})) as (_, systemd):
        assert [systemd.recv(99), systemd.recv(99)] == [b"WATCHDOG=1"] * 2
        listener.wait("spBv1.0/Sunahead/NBIRTH/roof")
    listener.wait("spBv1.0/Sunahead/NDEATH/roof")
    wait_until(lambda: listener.json("sunahead/roof/status")[-1]["state"] == "lost")
    assert listener.json("sunahead/roof/forecast")[0]["mode"] == "night"
    assert json.loads(mosquitto.listen().wait("sunahead/roof/status")[0].payload)["state"] == "lost"


def test_without_a_broker_it_starts_its_own_and_serves_the_page(tmp_path):
    port, page_port = free_port(), free_port()
    site_file = write_site(tmp_path, 12, mqtt={"embedded": {"port": port}}, page={"port": page_port})
    with running(site_file) as (process, _), Listener(port) as listener:
        assert json.loads(listener.wait("sunahead/roof/forecast")[0].payload)["mode"] == "climatology"
        wait_until(lambda: "heartbeat" in urlopen(f"http://127.0.0.1:{page_port}/metrics").read().decode())
        process.send_signal(signal.SIGINT)
        log = process.communicate(timeout=TIMEOUT_S)[1]
        assert (process.returncode, json.loads(log.splitlines()[-1])["message"]) == (0, "Stopped.")
        assert listener.json("sunahead/roof/status")[-1]["state"] == "stopped"


def test_bad_settings_stop_the_start_with_a_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr("sunahead.service.logs.start_logging", lambda _: None)
    mqtt = {"broker": f"mqtt://127.0.0.1:{free_port()}", "username": "a", "password": {"file": "missing"}}
    with pytest.raises(SunaheadError, match="Cannot read the password file"):
        command(write_site(tmp_path, 12, mqtt=mqtt))
