import fcntl
import shutil
from pathlib import Path

import pytest
import torch

from sunahead.bundles.bundle import DEFAULT_BUNDLE
from sunahead.errors import SunaheadError
from sunahead.forecasting.blend import EVEN_BLEND
from sunahead_train.data.store import write_day
from sunahead_train.loop import tensor_file
from sunahead_train.loop.checkpoint import load_model, save_model
from sunahead_train.presets.registry import find_preset, with_options
from support.commands import run_command, sunahead
from support.training import TOY_CONFIG, register_toy, wavy_day

TRAIN = ["train", "toy", "--data", "set", "--steps", "40"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("trained"))
        register_toy(patch)
        for date in ("2025-05-20", "2025-05-21"):
            write_day(Path("set"), wavy_day(date))
        write_day(Path("new-site"), wavy_day(name="new"))
        sunahead(*TRAIN, "--out", "run", "--set", "network.width=16")
        yield Path("run")


def test_the_checkpoint_holds_config_days_and_outcomes(trained):
    preset, model = load_model(trained)
    assert (preset.name, model.network.sky[0].out_channels, model.training) == ("toy", 16, False)
    assert (model.record["training_days"], model.record["validation_days"]) == (
        ["demo/2025-05-20"],
        ["demo/2025-05-21"],
    )
    assert {stage: outcome["steps"] for stage, outcome in model.record["stages"].items()} == {
        "whole": 30,
        "head": 10,
    }


def test_repeating_a_finished_command_changes_nothing(trained):
    before = (trained / "model.safetensors").read_bytes()
    again = run_command(*TRAIN, "--out", trained, "--set", "network.width=16")
    assert again.exit_code == 0 and "resumed from step 30" in again.output
    assert (trained / "model.safetensors").read_bytes() == before


def test_another_recipe_or_process_cannot_take_over_a_run(trained):
    with pytest.raises(SunaheadError, match="differs in config, seed"):
        sunahead(*TRAIN, "--out", trained, "--seed", 1)
    with (trained / ".lock").open() as lock, pytest.raises(SunaheadError, match="Another process"):
        fcntl.flock(lock, fcntl.LOCK_EX)
        sunahead(*TRAIN, "--out", trained, "--set", "network.width=16")


def test_from_fine_tunes_on_one_day_of_a_new_site(trained):
    sunahead("train", "toy", "--from", trained, "--data", "new-site", "--out", "tuned", "--steps", 8)
    parent, tuned = load_model(trained)[1].record, load_model(Path("tuned"))[1].record
    assert (tuned["training_days"], tuned["start"], tuned["config"]) == (
        ["new/2025-05-20"],
        parent,
        parent["config"],
    )
    assert tuned["stages"]["whole"]["first_loss"] < parent["stages"]["whole"]["first_loss"] / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [("--set network.width=8", "changes the network's shape"), ("--size edge", "Leave --size")],
)
def test_from_cannot_change_the_networks(trained, options, message):
    with pytest.raises(SunaheadError, match=message):
        sunahead(*TRAIN, "--from", trained, "--out", "other", *options.split())


def test_a_bundle_in_place_of_a_run_is_not_called_damaged():
    with pytest.raises(SunaheadError, match="is a bundle"):
        load_model(DEFAULT_BUNDLE)


def test_calibration_and_weights_survive_saving(trained, tmp_path):
    preset, model = load_model(trained)
    model.calibration = {"meter": EVEN_BLEND}
    save_model(tmp_path, preset, model)
    back = load_model(tmp_path)[1]
    assert back.calibration == model.calibration
    torch.testing.assert_close(back.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_pickles_stages_and_newer_or_missing_models_are_refused(trained, tmp_path, monkeypatch):
    with pytest.raises(SunaheadError, match="no trained model"):
        load_model(tmp_path)
    torch.save({"weight": torch.ones(3)}, tmp_path / "model.safetensors")
    with pytest.raises(SunaheadError, match="not written by `sunahead train`"):
        load_model(tmp_path)
    shutil.copy(trained / "stages" / "head.safetensors", tmp_path / "model.safetensors")
    with pytest.raises(SunaheadError, match="one stage of a run"):
        load_model(tmp_path)
    monkeypatch.setattr(tensor_file, "FORMAT", 0)
    with pytest.raises(SunaheadError, match="newer Sunahead"):
        load_model(trained)


def test_list_shows_presets_and_a_presets_options(trained):
    assert sunahead("train", "--list").split() == ["toy", "For", "tests"]
    assert sunahead("train", "toy", "--list").splitlines()[-1].split() == ["network.width", "32", "32", "32"]
    with pytest.raises(SunaheadError, match="Did you mean 'toy'"):
        find_preset("toys")


def test_options_take_the_type_of_their_default():
    config = {"rate": 0.1, "name": "a", "on": False, "widths": [1], "inner": {"count": 1}}
    changed = with_options(config, ["rate=1", "name=18", "on=True", "widths=8,16", "inner.count = 3"])
    assert changed == {"rate": 1.0, "name": "18", "on": True, "widths": [8, 16], "inner": {"count": 3}}
    assert config["inner"] == {"count": 1}


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("steps", "KEY=VALUE"),
        ("network.widht=3", "Did you mean 'network.width'"),
        ("steps=1.5", "a value like 120"),
        ("learning_rate=NaN", "a value like 0.01"),
    ],
)
def test_a_wrong_option_names_its_remedy(option, message):
    with pytest.raises(SunaheadError, match=message):
        with_options(TOY_CONFIG, [option])
