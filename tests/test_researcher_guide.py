import re
import shlex
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pytest
import yaml
from PIL import Image

from sunahead.simulator.site import SimulatedSite, demo_site
from support.commands import sunahead
from support.gpu import in_process  # noqa: F401
from support.service import DOCS, NOON, Rig


def record(folder, days):
    """Write an hour of frames a day, and the power from an hour before them to an hour after."""
    world, rows = SimulatedSite(demo_site(), 3, "broken", size_px=64), ["time,power_kw"]
    (folder / "frames").mkdir(parents=True)
    for noon in (NOON + timedelta(days=day) for day in days):
        times = [noon + timedelta(minutes=minute) for minute in range(-60, 120)]
        rows += [f"{time.isoformat()},{world.reading(time).value}" for time in times]
        for time in times[60:120:3]:
            Image.fromarray(world.frame(time).images[0]).save(
                folder / "frames" / f"{time:%Y%m%dT%H%M%SZ}.jpg"
            )
    (folder / "power.csv").write_text("\n".join(rows))


@pytest.mark.usefixtures("in_process")
def test_the_guide_leads_from_recordings_to_a_model_on_a_device(tmp_path, mosquitto, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(yaml.safe_dump(demo_site().model_dump(mode="json", exclude_unset=True)))
    record(Path("spring"), [-61, -60])
    record(Path("summer"), [5])
    guide = (
        (DOCS / "researchers/researcher-guide.md").read_text().replace("mqtt://localhost:1883", mosquitto.url)
    )
    *commands, push = map(shlex.split, re.findall(r"^sunahead (.*)", guide, re.MULTILINE))
    for command in commands:
        sunahead(*command)
    assert "<h3>first, demo/2026-06-26" in Path("report.html").read_text()

    device = {"site": {"name": "my-plant"}, "updates": {"trusted_keys": [str(tmp_path / "lab.pub")]}}
    with Rig(tmp_path, mosquitto, **device) as rig, ThreadPoolExecutor(1) as pool:
        assert rig.run()["model"].startswith("default-")
        pushing = pool.submit(sunahead, *push)
        rig.tick_until(pushing.done)
        pushing.result()
        forecast = rig.run()
        assert (forecast["model"].split("-")[0], forecast["mode"]) == ("first", "camera+meter")
