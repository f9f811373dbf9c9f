"""What the papers' tables need: the nowcast, true frames, point forecasts, runs and several processes."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sunahead.sampling.frames.sampler import FrameFutures, FrameSampler
from sunahead.sampling.history import LEVELS
from sunahead_train.data.store import write_day
from sunahead_train.evaluation.cases import day_cases, frame_of_minute
from sunahead_train.evaluation.comparison import compare
from sunahead_train.evaluation.settings import PERSISTENCE, Contender, Settings
from sunahead_train.loop.checkpoint import save_model
from sunahead_train.presets.registry import find_preset
from support.commands import run_command, sunahead
from support.forecasting import toy_model
from support.mqtt import free_port
from support.training import wavy_day

DAY = wavy_day()
FIRST_HOURS = replace(DAY, frames=DAY.frames[:20], frame_times_s=DAY.frame_times_s[:20])


class ExactReader(FrameSampler):
    """Reads any real frame perfectly. Its forecast is a point at 0.5, under quantiles around 0.9."""

    def __init__(self):
        self.meter_seen_at = set()

    def sample(self, history, futures, rng):
        return FrameFutures(quantiles=np.tile(0.85 + 0.1 * LEVELS, (60, 1)), point=np.full(60, 0.5))

    def read(self, history, rgb, lead_min):
        if np.isfinite(history.index).any():
            self.meter_seen_at.add(lead_min)
        number = next(n for n, frame in enumerate(DAY.frames) if np.array_equal(frame, rgb))
        return DAY.index[[np.searchsorted(DAY.times_s, DAY.frame_times_s[number])] * 3]


@pytest.fixture(scope="module")
def read():
    model = toy_model()
    model.sampler = ExactReader()
    settings = Settings(horizons_min=(0, 15), every_min=20, alone=True, true_frames=True)
    contenders = [Contender("=reader", model), Contender("plain", toy_model())]
    return compare(contenders, [FIRST_HOURS], settings)[0], model.sampler


def test_a_regressor_reads_the_frame_of_the_scored_minute_and_a_nowcast_has_no_meter(read):
    summary, sampler = read
    rows = summary.power.set_index(["minutes", "model"])
    assert [rows.rmse[0, "=reader"], rows.rmse[15, "=reader true frame"]] == pytest.approx([0, 0], abs=1e-9)
    assert rows.camera_gain[0, "=reader"] == pytest.approx(1)
    assert sampler.meter_seen_at == {15}
    assert (
        rows.cases[15].nunique() == rows.cases[0].nunique() == 1
        and rows.cases[15].max() < rows.cases[0].max()
    )
    assert (0, PERSISTENCE) not in rows.index and (15, "plain true frame") not in rows.index
    assert rows.rmse[0, "plain"] > 10
    assert "plain has no regressor" in " ".join(summary.notes)


def test_the_point_forecast_is_scored_before_any_spread(read):
    cases = read[0].cases.set_index("model")
    point, alone = cases.loc["=reader point"], cases.loc["=reader alone"]
    assert (point["mean"] / alone["mean"].to_numpy()).to_numpy() == pytest.approx(0.5 / 0.9, abs=0.02)
    row = read[0].power.set_index("model").loc["=reader point"]
    errors = point["mean"] - point.truth
    expected = [errors.mean(), 1 - (errors**2).mean() / point.truth.var(ddof=0)]
    assert [row.mbe, row.r2] == pytest.approx(expected, rel=1e-5)
    assert ",'=reader point," in read[0].cases_csv()


def test_a_minutes_frame_is_never_later_than_it_or_from_the_minute_before():
    assert frame_of_minute(DAY, DAY.frame_times_s[3] + np.array([-1, 0, 59, 60])).tolist() == [-1, 3, 3, -1]


@pytest.mark.parametrize("max_zenith", [80, 85])
def test_the_cases_are_those_of_score(tmp_path, max_zenith):
    day = wavy_day(camera=False)
    (tmp_path / "site.yaml").write_text(day.site.model_dump_json(exclude_unset=True))
    stamps = pd.to_datetime(day.times_s, unit="s", utc=True)
    pd.DataFrame({"time": stamps, "power_kw": day.power}).to_csv(tmp_path / "power.csv", index=False)
    step = {"quantile_levels": [0.5], "horizons": [{"minutes": 15, "mean": 1, "quantiles": [1]}]}
    (tmp_path / "f").write_text(
        "\n".join(json.dumps(step | {"issued_at": each.isoformat()}) for each in stamps)
    )
    chosen, settings = [], Settings((15,), every_min=1)
    if max_zenith != 80:
        chosen, settings = ["--max-zenith", max_zenith], replace(settings, max_zenith_deg=max_zenith)
    files = [tmp_path / "f", "--site", tmp_path / "site.yaml", "--power", tmp_path / "power.csv"]
    (scored,) = json.loads(sunahead("score", *files, *chosen, "--json"))["days"]
    assert scored["cases"] == len(day_cases(day, settings).ahead)


def test_a_runs_folder_is_scored_case_by_case_after_an_estimate(tmp_path):
    preset = find_preset("irradiance-cnn")
    save_model(tmp_path / "mine", preset, preset.build(preset.sizes["tiny"]))
    write_day(tmp_path / "data", FIRST_HOURS)
    options = ["--every=60", "--horizons=0,15", "--true-frames", "--alone", "--device=cpu"]
    result = run_command(
        "evaluate", tmp_path / "mine", "--data", tmp_path / "data", *options, "--cases", tmp_path / "c.csv"
    )
    assert result.stderr.index("This will take about") < result.stderr.index("[1/1]")
    assert "mine is blended evenly" in result.stdout and "failed" not in result.stdout
    cases = pd.read_csv(tmp_path / "c.csv").set_index(["minutes", "model"]).sort_index()
    assert set(cases.loc[15].index) >= {"mine", "mine alone", "mine point", "mine true frame"}
    assert cases.loc[(0, "mine"), ["truth", "mean", "q0.05", "crps_without_frames"]].notna().all(axis=None)


def test_two_processes_give_what_one_does_and_no_frames_give_no_camera_gain(tmp_path, monkeypatch):
    for date in ("2025-05-20", "2025-05-21"):
        write_day(tmp_path, wavy_day(date, camera=False))
    words = [
        "evaluate",
        "default",
        f"--data={tmp_path}",
        "--every=240",
        "--horizons=15",
        "--device=cpu",
        "--json",
    ]
    sunahead(*words, tmp_path / "one.json")
    shared = {
        "WORLD_SIZE": 2,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": free_port(),
        "GLOO_SOCKET_IFNAME": "lo",
    }
    for name, value in (shared | {"RANK": 0}).items():
        monkeypatch.setenv(name, str(value))
    command = [sys.executable, "-m", "sunahead", *words, tmp_path / "second.json"]
    with subprocess.Popen(command, env=os.environ | {"RANK": "1"}) as second:
        first = run_command(*words, tmp_path / "two.json")
    assert (second.returncode, first.stderr.count("demo/2025")) == (0, 1)
    assert (tmp_path / "one.json").read_text() == (tmp_path / "two.json").read_text()
    assert not (tmp_path / "second.json").exists()
    rows = json.loads((tmp_path / "two.json").read_text())["power"]
    assert {round(row["camera_gain"], 9) for row in rows if row["model"] == "default"} == {0}
