"""The installer's guide, as written, from an empty folder to published forecasts.

The plant is simulated. The HTTP camera, the Modbus server and mosquitto are real servers on loopback.
"""

import json
import re
import shlex
import subprocess
import sys
import threading
from contextlib import closing
from datetime import datetime, timezone
from pathlib import Path

import pytest
import yaml

from sunahead.commissioning import doctor
from sunahead.config.editing import with_values
from sunahead.config.lens import Lens
from sunahead.config.loading import load_site
from sunahead.config.site import Site
from sunahead.observations import to_datetime
from sunahead.service.clock import SimulatedClock
from sunahead.service.loop import Service
from sunahead.simulator.site import SimulatedSite
from support.cameras import IpCamera, encode
from support.commands import run_command
from support.devices import longitude_at
from support.forecasting import check_message
from support.modbus import ModbusServer, model, sunspec
from support.mqtt import wait_until

PROJECT = Path(__file__).parents[2]
TRUE_LENS = Lens(centre=(0.52, 0.48), horizon_radius=0.46, north_deg=140)


def commands_in(page, replacements=None):
    """Return the page's commands without sudo, as lists of words."""
    text = "".join(re.findall(r"```sh\n(.*?)```", (PROJECT / "docs" / page).read_text(), re.DOTALL))
    for old, new in (replacements or {}).items():
        text = text.replace(old, str(new))
    lines = text.replace("\\\n", "").splitlines()
    return [shlex.split(re.sub(r"^sudo (-u sunahead )?", "", line)) for line in lines]


class Plant:
    """A simulated plant where it is now noon, behind the two servers."""

    def __init__(self):
        self.longitude = longitude_at(12)
        location = {"name": "roof", "latitude": 20, "longitude": self.longitude}
        modules = {"dc_kw": 500, "tilt_deg": 25, "azimuth_deg": 200}
        truth = Site(version=1, site=location, plant=modules, camera={"lens": TRUE_LENS})
        self._world, self._time = SimulatedSite(truth, seed=1, sky="clear", size_px=160), None
        self.camera = IpCamera(lambda: encode(self._world.frame(self._now()).images[0]), auth=("digest",))
        self.inverter = ModbusServer({})
        self.move_to(None)

    def move_to(self, time):
        """None is the real time."""
        self._time = time
        hundreds_of_watts = round(self._world.reading(self._now()).value * 10)
        self.inverter.devices[1] = sunspec(model(103, W=hundreds_of_watts, W_SF=2, St=4))

    def _now(self):
        return self._time or datetime.now(timezone.utc)


def live_through_yesterday(site_file, plant):
    """Run the real service on a quick clock, and return what it has found of its site."""
    clock = SimulatedClock(datetime.now(timezone.utc).timestamp() - 29 * 3600)
    with closing(Service(load_site(site_file), clock)) as service:
        for _ in range(40):
            plant.move_to(to_datetime(clock.now_s()))
            service.tick()
            clock.wait(900, threading.Event())
        found = service.models.forecaster.calibration.status()["values"]
    plant.move_to(None)
    return found


def start_as_systemd_would(folder):
    unit = (PROJECT / "firmware_config/root/usr/local/lib/systemd/system/sunahead.service").read_text()
    arguments = re.search(r"ExecStart=\S+ (.*)", unit)[1].replace("/etc/sunahead", str(folder)).split()
    return subprocess.Popen([sys.executable, "-m", "sunahead", *arguments])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_from_an_empty_folder_to_published_forecasts(tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr(doctor, "is_synchronised", lambda: True)
    plant, folder = Plant(), tmp_path / "etc"
    site_file = folder / "site.yaml"
    (tmp_path / "typed").write_text(plant.camera.login[1])
    steps = commands_in(
        "installers/installer-guide.md",
        {
            "/tmp/sky.jpg": tmp_path / "sky.jpg",
            "/etc/sunahead": folder,
            "/var/lib/sunahead": tmp_path / "state",
            "37.4N": "20N",
            "5.9W": plant.longitude,
            "192.0.2.10/snapshot.jpg": plant.camera.url.removeprefix("http://"),
            "192.0.2.20": f"127.0.0.1:{plant.inverter.port}",
            "mqtt://192.0.2.30": mosquitto.url,
        },
    )
    install, init, check, snapshot, check_for_scripts, start = steps
    assert install[0] == "firmware_config/install.sh"
    assert start == ["systemctl", "restart", "sunahead"]

    def type_in(command, *more):
        assert command[0] == "sunahead" and "192.0.2" not in str(command)
        result = run_command(*command[1:], *more)
        assert result.exit_code == 0, result.output
        return result.stdout

    with plant.camera, plant.inverter:
        type_in(init, "--camera-password-file", tmp_path / "typed")
        this_machine = {("device", "state_dir"): str(tmp_path / "state"), ("device", "check_clock"): False}
        this_machine |= {("page", "port"): 0, ("archive", "min_free_gb"): 0}
        site_file.write_text(with_values(site_file.read_text(), this_machine))

        statuses = dict(
            word[::-1] for word in re.findall(r"^(ok|WARN|FAIL|skip) +(\w+)", type_in(check), re.M)
        )
        assert statuses == dict.fromkeys(["site", *doctor.Doctor.CHECKS], "ok")
        type_in(snapshot)
        assert (tmp_path / "sky.jpg").read_bytes().startswith(b"\xff\xd8")

        found = live_through_yesterday(site_file, plant)
        assert found["north_deg"]["value"] == pytest.approx(TRUE_LENS.north_deg, abs=3)
        report = json.loads(type_in(check_for_scripts, "--only", "lens"))
        assert {check["status"] for check in report["checks"]} == {"ok"}

        subscriber, began = mosquitto.listen("sunahead/roof/forecast"), datetime.now(timezone.utc)
        service = start_as_systemd_would(folder)

        def with_camera_and_meter():
            assert service.poll() is None
            fresh = [m for m in subscriber.json("#") if m["issued_at"] > f"{began:%Y-%m-%dT%H:%M:%S}"]
            return [message for message in fresh if message["mode"] == "camera+meter"]

        try:
            forecast = wait_until(with_camera_and_meter, timeout_s=240)[0]
        finally:
            service.terminate()
            assert service.wait(60) == 0
    check_message(forecast, limit=600)
    assert set(forecast["flags"]) <= {"short_history"}
    measured_kw = plant.inverter.devices[1][40084] / 10
    assert forecast["horizons"][0]["mean"] == pytest.approx(measured_kw, rel=0.2)


@pytest.mark.parametrize(
    "page", ["installers/installer-guide.md", "installers/provisioning.md", "installers/cameras.md"]
)
def test_the_scripts_have_the_options_that_the_pages_use(page):
    scripts = [words for words in commands_in(page) if words[0].endswith(".sh")]
    assert scripts
    for script, *arguments in scripts:
        path = PROJECT / script.removeprefix("CHECKOUT/")
        usage = subprocess.run([path, "--help"], capture_output=True, text=True, check=True).stdout
        assert all(word in usage for word in arguments if word.startswith("--"))


def test_the_camera_heads_site_file_is_written_as_the_page_says(tmp_path):
    (init,) = [
        words
        for words in commands_in("installers/cameras.md", {"/etc/sunahead": tmp_path})
        if "init" in words
    ]
    assert run_command(*init[1:]).exit_code == 0
    assert load_site(tmp_path / "site.yaml").camera.picamera2


@pytest.mark.parametrize("page", ["installers/cameras.md", "installers/meters.md"])
def test_the_pages_site_file_sections_are_valid(page):
    sections = re.findall(r"```yaml\n(.*?)```", (PROJECT / "docs" / page).read_text(), re.DOTALL)
    location = {"name": "roof", "latitude": 0, "longitude": 0}
    sites = [
        Site(version=1, site=location, plant={"dc_kw": 1000, "ac_limit_kw": 800}, **yaml.safe_load(text))
        for text in sections
    ]
    assert sites and all(site.camera.source or site.meter.source for site in sites)
