"""From training days to a running service, and the same with the service killed on the way."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import pytest

from sunahead.demo.devices import EveryMinute
from sunahead_export import pushing
from support.bundles import TRUSTED, padded, saved, tiny_bundle
from support.commands import sunahead
from support.dying_service import DEATHS
from support.mqtt import wait_until
from support.service import Rig


def test_a_trained_model_reaches_a_running_service_without_a_missed_forecast(tmp_path, mosquitto):
    from sunahead_train.data.store import write_day
    from support.training import wavy_day

    data, run, bundle = tmp_path / "data", tmp_path / "run", tmp_path / "mine.bundle"
    for date in ("2025-05-20", "2025-05-21"):
        write_day(data, wavy_day(date))
    sunahead("train", "sunset", "--size", "tiny", "--steps", 20, "--data", data, "--out", run)
    # Twenty steps make a poor model, and its accuracy is not the point here.
    sunahead("export", run, "--out", bundle, "--cases", 4, "--steps", 2, "--prune", 0.25, "--tolerance", 100)
    sunahead("bundle", "keygen", tmp_path / "lab")
    sunahead("bundle", "sign", bundle, "--key", tmp_path / "lab.key", "--version", 2)

    with Rig(tmp_path, mosquitto, updates={"trusted_keys": [str(tmp_path / "lab.pub")]}) as rig:
        old, reports = rig.run(2)["model"], rig.topic("update/report")
        with ThreadPoolExecutor(1) as pool:
            push = pool.submit(
                sunahead, "push", bundle, "--site", rig.site.site.name, "--broker", mosquitto.url
            )
            for stage in ("receiving", "checking", "switching"):  # forecasts go on while the install runs
                wait_until(lambda stage=stage: any(r["stage"] == stage for r in rig.listener.json(reports)))
                rig.run()
            rig.tick_until(push.done)
        said = push.result()
        assert "mine-2 installed" in said
        rig.run(2)
        forecasts = rig.forecasts()
        assert (rig.status()["updates"]["model"], rig.status()["missed_cycles"]) == ("mine-2", 0)
        rig.restart()
        assert rig.run()["model"] == "mine-2"

    models = [forecast["model"] for forecast in forecasts]
    assert models == [old] * models.count(old) + ["mine-2"] * models.count("mine-2")
    assert models[-2:] == ["mine-2"] * 2
    times = [datetime.fromisoformat(forecast["issued_at"].removesuffix("Z")) for forecast in forecasts]
    assert [(later - earlier).total_seconds() for earlier, later in pairwise(times)] == [60] * 6
    assert {(each["mode"], "model_fault" in each["flags"]) for each in forecasts} == {("camera+meter", False)}


@pytest.mark.usefixtures("in_process")
def test_the_service_runs_a_trial_in_the_shadow_and_publishes_both_scores(tmp_path, mosquitto):
    sections = {
        "forecast": {"model": saved(tmp_path, tiny_bundle(name="base", bias=-0.6))},
        "meter": {"mqtt": {"topic": "unused"}},  # a trial asks for a configured one
        "updates": {"trusted_keys": TRUSTED, "trial_forecasts": 3},
    }
    with Rig(tmp_path, mosquitto, sky="clear", **sections) as rig, ThreadPoolExecutor(1) as pool:
        rig.meter = EveryMinute(rig.world.reading, 30)
        rig.restart()
        rig.run()
        destination = ("--site", rig.site.site.name, "--broker", mosquitto.url)
        push = pool.submit(sunahead, "push", saved(tmp_path, tiny_bundle(2)), "--trial", *destination)
        rig.tick_until(push.done)
        push.result()
        assert rig.run(3)["model"] == "base-1"
        scores = rig.status()["updates"]["trial"]
        assert 0 < scores["candidate_crps"] < scores["current_crps"]
        assert rig.run(2)["model"] == "tiny-2"


def test_a_kill_at_any_stage_of_an_install_leaves_a_device_that_forecasts(
    fake_gpu, tmp_path, mosquitto, monkeypatch
):
    """One push is carried through all the deaths, each of which comes a step later than the last."""
    monkeypatch.setattr(pushing, "REPEAT_OFFER_S", 0.2)
    base, listener = saved(tmp_path, tiny_bundle(name="base")), mosquitto.listen()
    push = pushing.Push(saved(tmp_path, padded(tiny_bundle(2, bias=0.1), 250_000)), mosquitto.settings)
    command = [sys.executable, "-m", "support.dying_service", tmp_path, mosquitto.url, base, TRUSTED[0]]
    with subprocess.Popen(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE) as lives:
        try:
            listener.wait("sunahead/+/forecast")
            (delivery,) = push.run(["demo"], timeout_s=120)
            (tmp_path / "pushed").touch()
            ends = [int(line) for line in lives.stdout]
        finally:
            lives.kill()
    assert (delivery.report.stage, delivery.report.backend) == ("installed", "tensorrt-fp32")
    assert ends == [-signal.SIGKILL] * len(DEATHS) + [0]
    forecasts = listener.json("sunahead/+/forecast")  # one from each life
    assert [each["model"] for each in forecasts] == ["base-1"] * (len(DEATHS) - 1) + ["tiny-2"] * 2
    assert {each["mode"] for each in forecasts} == {"camera+meter"}
    assert len(list((tmp_path / "state/models").glob("*.bundle"))) == 1
