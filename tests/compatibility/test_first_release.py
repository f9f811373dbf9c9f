"""The two promises of CONTRIBUTING.md, held against what the first release made; see make_files.py."""

import csv
import gzip
import json
import runpy
import shutil
import subprocess
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import yaml

from sunahead import Forecaster, load_site
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.backends.reference import check_references
from sunahead.bundles.bundle import read_bundle
from support.commands import sunahead
from support.mqtt import wait_until
from support.public_names import key_paths, public_names
from support.service import NOON, Rig

HERE = Path(__file__).parent
PROGRAM = runpy.run_path(str(HERE / "program.py"))
BUNDLES = {"default": HERE.parent / "first_release" / "default.bundle", "lab": Path("lab.bundle")}
STATE = Path("device/state/sites/demo")


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first_release")
    subprocess.run(["tar", "-xf", HERE / "first_release.tar.xz", "--no-same-owner", "-C", folder], check=True)
    return folder


@pytest.fixture(autouse=True)
def among_its_files(unpacked, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(unpacked, tmp_path / "files"))


def expected(key):
    return json.loads(Path("expected.json").read_text())[key]


def is_within(part, whole):
    """Whether `whole` has every key and value of `part`. It may have gained others."""
    if isinstance(part, dict):
        return all(key in whole and is_within(value, whole[key]) for key, value in part.items())
    if isinstance(part, list):
        return len(part) == len(whole) and all(map(is_within, part, whole))
    if isinstance(part, str):  # a path has been made absolute
        return str(whole).endswith(part)
    return part == whole


def test_its_program_runs_and_every_name_is_still_there(tmp_path, mosquitto):
    PROGRAM["use_the_api"](None)
    names = public_names(tmp_path, mosquitto)
    mosquitto.stop()  # so that it forgets the retained forecast
    mosquitto.start()
    names |= set(key_paths(PROGRAM["use_the_commands_and_topics"](mosquitto.port), "score --json "))
    assert [name for name in (HERE / "names.txt").read_text().splitlines() if name not in names] == []


def test_its_site_files_keep_every_value():
    paths = [*Path("sites").glob("*.yaml"), Path("site.yaml")]
    assert len(paths) == 10
    for path in paths:
        assert is_within(yaml.safe_load(path.read_text()), load_site(path).model_dump(mode="json")), path


@pytest.mark.parametrize("name", BUNDLES)
def test_its_bundles_forecast_as_they_did(name):
    bundle = read_bundle(BUNDLES[name])
    check_references(bundle, bundle.manifest.precision, OnnxRuntimeBackend(bundle.graphs))
    now, then = PROGRAM["use_the_api"](BUNDLES[name]).to_dict(), expected("forecasts")[name]
    assert now["model"] == then["model"]
    found_kw, old_kw = (np.array([each["quantiles"] for each in side["horizons"]]) for side in (now, then))
    # What surrounds a model may improve, so they need not be equal. This is 2 % of the rating.
    assert np.abs(found_kw - old_kw).mean() < 10


def test_its_signature_still_verifies():
    assert read_bundle("lab.bundle", [Path("lab.pub").read_text().strip()]).manifest.label == "lab-7"


def test_its_forecast_file_is_scored():
    scores = sunahead(
        "score", "first_forecasts.jsonl", "--site", "site.yaml", "--power", "power.csv", "--json"
    )
    assert "crps" in scores


def test_its_data_set_opens_whole():
    from sunahead_train.data.store import open_days

    days = open_days(["data"])
    assert [(day.name, len(day.frames)) for day in days] == [("demo/2026-04-21", 10), ("demo/2026-04-22", 10)]
    rows = csv.DictReader(Path("power.csv").read_text().splitlines())
    stored_kw = np.concatenate([day.power[np.isfinite(day.power)] for day in days])
    assert stored_kw == pytest.approx([float(row["power_kw"]) for row in rows], abs=0.01)
    assert all(day.history(day.cases()[0]).skies[-1].rgb.any() for day in days)


def test_its_run_of_the_default_preset_gives_what_its_export_gave():
    import torch

    from sunahead_train.loop.checkpoint import load_model

    model, bundle = load_model(Path("run"))[1], read_bundle("lab.bundle")
    assert model.sampling() == bundle.manifest.sampling
    graphs = model.graphs()

    class InPyTorch:
        name, fetch = "pytorch", staticmethod(lambda tensor: tensor.detach().numpy())

        def run(self, graph, inputs):
            examples = graphs[graph].inputs  # export drops inputs that a graph does not use
            return graphs[graph].run(
                torch.tensor(inputs[k]) if k in inputs else v for k, v in examples.items()
            )

    assert graphs.keys() == bundle.graphs.keys()
    assert check_references(bundle, "fp32", InPyTorch()) < 1e-4


def test_its_interrupted_run_resumes():
    from sunahead_train.loop.checkpoint import load_model
    from sunahead_train.loop.tensor_file import read_tensors

    before = read_tensors(Path("interrupted/stages/forecaster.safetensors"))[1]["outcome"]
    sunahead("train", "sunset", "--size", "tiny", "--steps", 6, "--data", "data", "--out", "interrupted")
    after = load_model(Path("interrupted"))[1].record["stages"]["forecaster"]
    assert (before["steps"], after["steps"], after["first_loss"]) == (3, 6, before["first_loss"])


def test_its_archive_becomes_a_data_set():
    from sunahead_train.data.store import open_days

    sunahead("dataset", "import", "--site", "site.yaml", "--archive", STATE / "archive", "--out", "archived")
    (day,) = open_days(["archived"])
    assert len(day.frames) == len(list(STATE.glob("archive/*/*.jpg"))) == 42
    assert (
        np.isfinite(day.power).sum() == len(next(STATE.glob("archive/*/*.csv")).read_text().splitlines()) - 1
    )


def test_what_its_device_learned_is_kept():
    forecaster = Forecaster(load_site("site.yaml"), "lab.bundle")
    forecaster.load_state((STATE / "learned.json").read_bytes())
    old, new = json.loads((STATE / "learned.json").read_text()), json.loads(forecaster.dump_state())
    assert [key for key in old if key != "version" and not is_within(old[key], new.get(key))] == []


def test_a_device_goes_on_with_its_model_scores_backlog_and_archive(mosquitto):
    unsent = [json.loads(gzip.decompress(path.read_bytes())) for path in sorted(STATE.glob("history/*.gz"))]
    archived = {path: path.read_bytes() for path in STATE.glob("archive/*/*")}
    start, archive = NOON + timedelta(minutes=40), {"min_free_gb": 0}
    with Rig(Path("device").resolve(), mosquitto, start=start, archive=archive) as rig:
        assert rig.run()["model"] == "lab-7"
        assert rig.status()["problems"] == []
        assert is_within(expected("scores"), rig.status()["scores"])
        wait_until(lambda: rig.run() and len(rig.listener.on(rig.topic("history"))) >= len(unsent))
        assert len(unsent) == 40 and rig.listener.json(rig.topic("history"))[:40] == unsent
    assert not list(STATE.glob("*.unreadable"))
    for path, content in archived.items():
        if path.suffix == ".csv":  # the day's readings gain columns
            old, new = (
                list(csv.DictReader(text.splitlines())) for text in (content.decode(), path.read_text())
            )
            assert len(new) > len(old) > 0 and is_within(old, new[: len(old)])
        else:
            assert path.read_bytes().startswith(content), path
    assert len(list(STATE.glob("archive/*/*"))) > len(archived)
