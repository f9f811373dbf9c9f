"""The installer and its companions, run against scratch roots with a stand-in for the Sunahead wheel."""

import ensurepip
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from sunahead.config import camera, meter
from sunahead.config.loading import load_site

FIRMWARE = Path(__file__).parents[2] / "firmware_config"
CI = FIRMWARE.with_name(".ci")
JETPACK_6_2, JETPACK_7_2 = (
    "# R36 (release), REVISION: 4.3, GCID: 1\n",
    "# R39 (release), REVISION: 2.0, GCID: 1\n",
)
pytestmark = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd's tools")


def run(*command, fails_with=None, **environment):
    environment = os.environ | {"PYTHON": sys.executable} | environment
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (result.returncode != 0) == bool(fails_with), result.stdout + result.stderr
    assert (fails_with or "") in result.stderr
    return result.stdout + result.stderr


def wheels(folder, version, doctor_fails=False):
    pips = [
        *Path(ensurepip.__file__).parent.glob("_bundled/pip-*.whl"),
        *Path("/usr/share/python-wheels").glob("pip-*"),
    ]
    folder.mkdir()
    shutil.copy(pips[0], folder)
    program = f"import sys\nmain = lambda: print({version}) or {doctor_fails} and 'doctor' in sys.argv"
    info = {
        "METADATA": f"Metadata-Version: 2.1\nName: sunahead\nVersion: {version}\n",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "entry_points.txt": "[console_scripts]\nsunahead = stand_in:main\n",
        "RECORD": "",
    }
    with zipfile.ZipFile(folder / f"sunahead-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr("stand_in.py", program)
        for name, content in info.items():
            wheel.writestr(f"sunahead-{version}.dist-info/{name}", content)
    return folder


def make_root(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)
    return folder


def snapshot(root):
    return {
        path: path.lstat().st_mtime_ns for path in root.rglob("*") if path.is_file() and not path.is_symlink()
    }


def installed_version(root):
    return run(root / "usr/local/bin/sunahead").strip()


@pytest.fixture
def systemd(tmp_path):
    """Stand-ins that log what a running systemd would be told, and cannot start a release 4."""
    log, folder = tmp_path / "systemd.log", tmp_path / "bin"
    script = f"""#!/bin/sh
        [ "$1" != --root ] || exec {shutil.which("systemctl")} "$@"
        echo "$*" >>{log}
        [ "$*" != "restart sunahead.service" ] || [ "$({tmp_path}/root/usr/local/bin/sunahead)" != 4 ]"""
    for name in ("systemctl", "timedatectl"):
        (make_root(folder, {name: script}) / name).chmod(0o755)
    log.touch()
    return {"PATH": f"{folder}:{os.environ['PATH']}"}, log


def test_scripts_pass_shellcheck():
    if not shutil.which("shellcheck"):
        pytest.skip("needs shellcheck")
    assert (
        run("shellcheck", "--external-sources", *FIRMWARE.rglob("*.sh"), CI / "run", *CI.rglob("*.sh")) == ""
    )


def test_there_is_a_valid_example_for_every_camera_and_meter():
    sites = [load_site(path) for path in FIRMWARE.glob("examples/*.yaml")]
    assert all(any(getattr(site.camera, name) for site in sites) for name in camera.SOURCES)
    assert all(any(getattr(site.meter, name) for site in sites) for name in meter.SOURCES)


@pytest.mark.parametrize("role", ["forecaster", "camera-head"])
def test_installed_units_pass_systemd_analyze(tmp_path, role):
    root = make_root(tmp_path, {"opt/sunahead/current/bin/sunahead": ""})
    (root / "opt/sunahead/current/bin/sunahead").chmod(0o755)
    shutil.copytree("/usr/lib/systemd/system", root / "usr/lib/systemd/system", symlinks=True)
    run(FIRMWARE / "install.sh", "--root", root, "--files-only", "--role", role)
    units = sorted(path.name for path in root.glob("usr/local/lib/systemd/system/*"))
    assert len(units) == 4
    assert run("systemd-analyze", "verify", f"--root={root}", "--man=no", *units) == ""


def test_install_update_and_roll_back(tmp_path, systemd):
    path, log = systemd
    root = make_root(tmp_path / "root", {"etc/rpi-issue": "", "run/systemd/system/booted": ""})
    first = wheels(tmp_path / "1", 1)

    def install(*options, fails_with=None):
        log.write_text("")
        return run(FIRMWARE / "install.sh", "--root", root, *options, fails_with=fails_with, **path)

    output = install("--wheels", first, "--ntp", "127.0.0.1", "--role", "camera-head")
    assert installed_version(root) == "1" and "cannot import picamera2" in output
    assert "NTP=127.0.0.1" in (root / "etc/systemd/timesyncd.conf.d/sunahead-server.conf").read_text()
    assert (root / "etc/systemd/system/multi-user.target.wants/sunahead.service").is_symlink()
    password = root / "etc/sunahead/head.password"
    assert len(password.read_text().strip()) == 24 and password.stat().st_mode & 0o777 == 0o640
    assert {"daemon-reload", "set-ntp true", "restart sunahead.service"} <= set(log.read_text().splitlines())

    (root / "etc/sunahead/site.yaml").write_text("mine")
    before = snapshot(root)
    install("--wheels", first)
    assert snapshot(root) == before and log.read_text() == ""

    install("--wheels", wheels(tmp_path / "2", 2))
    assert installed_version(root) == "2"
    install("--wheels", wheels(tmp_path / "3", 3, doctor_fails=True), fails_with="was not switched to")
    assert installed_version(root) == "2" and log.read_text() == ""
    install("--wheels", wheels(tmp_path / "4", 4), fails_with="is back")
    assert installed_version(root) == "2" and log.read_text() == "restart sunahead.service\n" * 2
    install("--rollback")
    assert installed_version(root) == "1"

    install("--wheels", first, "--role", "forecaster")
    assert len(list(root.glob("opt/sunahead/releases/*"))) == 2
    assert not list(root.rglob("camera-head.conf"))
    assert (root / "etc/sunahead/site.yaml").read_text() == "mine"


def test_a_first_install_must_forecast_too_and_hides_what_would_trouble_pandas(tmp_path):
    root, folder = tmp_path / "root", wheels(tmp_path / "wheels", 1, doctor_fails=True)
    run(FIRMWARE / "install.sh", "--root", root, "--wheels", folder, fails_with="was not switched to")
    (release,) = root.glob("opt/sunahead/releases/*")
    assert load_site(release / "check.yaml").site.name == "check"
    system = make_root(tmp_path / "system", {"numexpr.py": "", "bottleneck.py": "", "tensorrt.py": ""})
    for name, cause in [("numexpr", "ModuleNotFound"), ("bottleneck", "ModuleNotFound"), ("tensorrt", None)]:
        run(release / "bin/python", "-c", f"import {name}", fails_with=cause, PYTHONPATH=str(system))


def test_camera_recovery_that_was_turned_off_stays_off(tmp_path):
    run(FIRMWARE / "install.sh", "--root", tmp_path, "--files-only")
    run("systemctl", "--root", tmp_path, "mask", "sunahead-camera-recovery.path")
    run(FIRMWARE / "install.sh", "--root", tmp_path, "--files-only")
    assert (tmp_path / "etc/systemd/system/sunahead-camera-recovery.path").is_char_device()


@pytest.mark.parametrize(
    ("release", "options", "cause"),
    [
        ("# R35 (release), REVISION: 6.4, GCID: 1\n", [], "before 6.2"),
        ("# R36 (release), REVISION: 3.0, GCID: 1\n", [], "before 6.2"),
        (JETPACK_6_2, [], "must hold one Sunahead wheel"),
        (JETPACK_7_2, ["--ntp", "a b"], "one host name"),
        (JETPACK_7_2, ["--rollback"], "no earlier release"),
        (JETPACK_7_2, ["--role"], "needs a value"),
    ],
)
def test_a_mistake_is_named_before_anything_is_changed(tmp_path, release, options, cause):
    root = make_root(tmp_path, {"etc/nv_tegra_release": release})
    run(FIRMWARE / "install.sh", "--root", root, "--wheels", root / "etc", *options, fails_with=cause)
    assert list(snapshot(root)) == [root / "etc/nv_tegra_release"]


def test_an_image_gets_its_identity_and_sunahead_at_first_boot(tmp_path):
    files = {"etc/nv_tegra_release": JETPACK_7_2, "etc/machine-id": "0" * 32, "etc/chrony/chrony.conf": ""}
    files |= {
        "etc/hosts": "127.0.0.1 localhost\n127.0.1.1\tubuntu\n",
        "etc/ssh/ssh_host_ed25519_key": "shared",
    }
    root = make_root(tmp_path / "rootfs", files)
    site = tmp_path / "fleet.yaml"
    site.write_text('version: 1\nsite: {name: "@HOSTNAME@", latitude: 37.4, longitude: -5.9}\n')
    folder = wheels(tmp_path / "wheels", 1)
    old_pc = make_root(tmp_path / "bin", {"systemd-tmpfiles": "#!/bin/sh\nexit 65"})  # as on Ubuntu 20.04
    (old_pc / "systemd-tmpfiles").chmod(0o755)
    for _ in range(2):
        options = ["--site", site, "--ntp", "127.0.0.1"]
        run(FIRMWARE / "add-to-rootfs.sh", root, folder, *options, PATH=f"{old_pc}:{os.environ['PATH']}")
    assert not list(root.glob("etc/ssh/*")) and (root / "etc/machine-id").read_text() == ""
    assert (root / "etc/systemd/system/multi-user.target.wants/sunahead-first-boot.service").is_symlink()
    assert (root / "etc/chrony/sources.d/sunahead.sources").read_text() == "server 127.0.0.1 iburst\n"

    make_root(
        root, {"proc/device-tree/serial-number": "1421023A04711\0", "boot/sunahead/camera.password": "pw"}
    )
    if shutil.which("ssh-keygen"):  # the slow kinds of key are there, as after an interrupted first boot
        slow = [f"ssh_host_{kind}_key" for kind in ("rsa", "dsa")]
        make_root(root / "etc/ssh", dict.fromkeys(["sshd_config", *slow], "kept"))
    run(root / "usr/local/lib/sunahead/first-boot.sh", root)
    assert (root / "etc/hostname").read_text() == "sunahead-a04711\n"
    assert (root / "etc/hosts").read_text() == "127.0.0.1 localhost\n127.0.1.1\tsunahead-a04711\n"
    assert (root / "etc/ssh/ssh_host_ed25519_key").exists() == bool(shutil.which("ssh-keygen"))
    assert load_site(root / "etc/sunahead/site.yaml").site.name == "sunahead-a04711"
    assert (root / "etc/sunahead/camera.password").read_text() == "pw"
    assert installed_version(root) == "1"
    assert not list(root.glob("boot/sunahead/*")) and not (root / "opt/sunahead/first-boot").exists()


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"etc/x": ""}, "not a Jetson"),
        ({"etc/nv_tegra_release": JETPACK_6_2, "run/systemd/system/x": ""}, "running"),
    ],
)
def test_only_an_idle_jetson_root_is_made_into_an_image(tmp_path, files, cause):
    run(FIRMWARE / "add-to-rootfs.sh", make_root(tmp_path, files), tmp_path, fails_with=cause)


@pytest.mark.parametrize(
    ("start_s", "step_s", "fifth"),
    [
        (90_000, 180, "reboot"),
        (600, 180, "restart nvargus-daemon.service"),
        (90_000, 1000, "restart nvargus-daemon.service"),
    ],
)
def test_a_stuck_camera_leads_to_a_reboot_at_most_once_a_day(tmp_path, systemd, start_s, step_s, fifth):
    path, log = systemd
    for call in range(5):
        root = make_root(
            tmp_path / "root",
            {"proc/uptime": f"{start_s + call * step_s}.5 1.0\n", "run/sunahead/camera-stuck": ""},
        )
        run(FIRMWARE / "root/usr/local/lib/sunahead/recover-camera.sh", root, **path)
        assert not (root / "run/sunahead/camera-stuck").exists()
    assert log.read_text().splitlines() == ["restart nvargus-daemon.service"] * 4 + [fifth]
