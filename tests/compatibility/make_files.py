"""How first_release.tar.xz and names.txt were made, from a simulated plant. They are never made again.

It ran in an empty folder, with the edge/, training/, export/ and tests/ of commit 945603c on PYTHONPATH.
"""

import json
import runpy
import shutil
import tarfile
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import yaml
from PIL import Image

import sunahead as package
from sunahead.bundles.bundle import DEFAULT_BUNDLE
from sunahead.simulator.site import SimulatedSite, demo_site
from sunahead_train.loop.run import Run
from support.commands import sunahead
from support.mqtt import Mosquitto, free_port
from support.service import NOON, Rig

HERE = Path(__file__).parent
program = runpy.run_path(str(HERE / "program.py"))
names = runpy.run_path(str(HERE.parent / "support" / "public_names.py"))


def record():
    Path("site.yaml").write_text(yaml.safe_dump(demo_site().model_dump(mode="json", exclude_unset=True)))
    world, rows = SimulatedSite(demo_site(), 3, "broken", size_px=64), ["time,power_kw"]
    Path("frames").mkdir()
    for noon in (NOON - timedelta(days=61), NOON - timedelta(days=60)):
        times = [noon + timedelta(minutes=minute) for minute in range(-60, 120)]
        rows += [f"{time.isoformat()},{world.reading(time).value:.2f}" for time in times]
        for time in times[60:100:4]:
            Image.fromarray(world.frame(time).images[0]).save(f"frames/{time:%Y%m%dT%H%M%SZ}.jpg")
    Path("power.csv").write_text("\n".join(rows))


def write_site_files():
    shutil.copytree(Path(package.__file__).parents[2] / "firmware_config" / "examples", "sites")
    answers = "--name roof --latitude 37.4N --longitude 5.9W --dc-kw 500 --tilt-deg 25 --azimuth-deg 180"
    sunahead("init", "--out", "sites/init.yaml", *answers.split(), "--camera", "argus")


def train():
    for line in [
        "dataset import --site site.yaml --images frames --power power.csv --out data",
        "train default --size tiny --steps 60 --data data --out run",
        "export run --out lab.bundle --name lab --version 7 --precision fp32 --prune 0 --tolerance 100",
        "bundle keygen lab",
        "bundle sign lab.bundle --key lab.key",
    ]:
        sunahead(*line.split())
    Path("lab.key").unlink()
    step = Run._step

    def interrupt(run, stage, state, *rest):
        if state.outcome.steps == 3:
            raise InterruptedError
        return step(run, stage, state, *rest)

    with patch.object(Run, "_step", interrupt), suppress(InterruptedError):
        line = "train sunset --size tiny --steps 6 --save-every 0 --data data --out interrupted"
        sunahead(*line.split())
    for folder in [*Path().glob("*/logs"), "run/stages"]:  # a finished run needs neither
        shutil.rmtree(folder)


def serve():
    """Install the model, and run for 40 minutes while the broker is away."""
    site = demo_site().model_dump(mode="json", exclude_unset=True)
    site |= {"device": {"state_dir": "device/state"}, "updates": {"trusted_keys": ["lab.pub"]}}
    Path("device.yaml").write_text(yaml.safe_dump(site))
    sunahead("bundle", "install", "lab.bundle", "--site", "device.yaml")
    absent = SimpleNamespace(url=f"mqtt://127.0.0.1:{free_port()}")
    archive = {"min_free_gb": 0, "frame_height_px": 64}
    with Rig(Path("device").resolve(), absent, connect=False, archive=archive) as rig:
        rig.run(40)
        return rig.service.models.forecaster.scores()


def main():
    record()
    write_site_files()
    train()
    expected = {"scores": serve()}
    expected["forecasts"] = {
        name: program["use_the_api"](path).to_dict()
        for name, path in [("default", DEFAULT_BUNDLE), ("lab", "lab.bundle")]
    }
    with Mosquitto(Path("scratch/broker").resolve()) as broker:
        lines = names["public_names"](Path("scratch").resolve(), broker)
    with Mosquitto(Path("scratch/another").resolve()) as broker:
        lines |= set(names["key_paths"](program["use_the_commands_and_topics"](broker.port), "score --json "))
    shutil.rmtree("scratch")
    Path("forecasts.jsonl").rename("first_forecasts.jsonl")
    Path("expected.json").write_text(json.dumps(expected))
    (HERE / "names.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))
    with tarfile.open(HERE / "first_release.tar.xz", "w:xz") as tar:
        for path in sorted(Path().iterdir()):
            tar.add(path)


if __name__ == "__main__":
    main()
