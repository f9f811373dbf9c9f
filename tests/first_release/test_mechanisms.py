"""What the first release's recipe trains on, and that flow matching takes part in it."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from sunahead_train.first_release import losses, recipe, store
from sunahead_train.first_release.model import DefaultModel
from sunahead_train.loop.run import Run, to_tensors
from support.training import wavy_day

CONFIG = {"width": 32, "dropout": 0.0, "flow_steps": 1, "folds": 2}
DAYS = {name: wavy_day(f"2025-05-2{number}") for number, name in enumerate("abc")}


def test_the_flow_is_drawn_towards_the_skies_that_came():
    """No other term of the loss reads a future frame."""
    torch.manual_seed(0)
    model, cases = DefaultModel(CONFIG), store.simulated_cases(1, camera=True)
    batch = to_tensors(cases.take(np.arange(8), skies=True), torch.device("cpu"))
    other = batch | {"pictures": torch.cat([batch["pictures"][:, :1], 255 - batch["pictures"][:, 1:]], 1)}

    def gradient(given):
        torch.manual_seed(0)
        model.zero_grad()
        sum(losses.generator_loss(model, given).values()).backward()
        return torch.cat([p.grad.flatten() for p in model.flow.parameters() if p.grad is not None])

    assert torch.equal(gradient(batch), gradient(batch)) and not torch.equal(gradient(batch), gradient(other))


@pytest.fixture
def trained(monkeypatch):
    """Run the recipe with days' names in place of their cases. Return the model, and who forecast what."""
    names, forecasts = {day: name for name, day in DAYS.items()}, []

    def fit_parts(model, run, phase, meter, camera, steps, learning_rate):
        model.record["learned"] = {
            *model.record.get("learned", ()),
            *(n for cases, _ in camera for n in cases),
        }

    def predict(model, cases, *_):
        forecasts.append((*cases, model.record["learned"]))

    for name, stand_in in {
        "simulated_cases": lambda days, camera: ["simulated"],
        "day_arrays": lambda day, *_: names[day],
        "Cases": SimpleNamespace(join=lambda days, simulated: days),
        "fit_parts": fit_parts,
        "predict": predict,
        "joined": list,
        "_calibration": lambda *_: {"camera+meter": None},
        "_scores": lambda *_: {},
    }.items():
        monkeypatch.setattr(recipe, name, stand_in)
    model = DefaultModel(CONFIG | {"simulated_meter_days": 1, "simulated_camera_days": 1})
    recipe.train(model, Run([DAYS["a"], DAYS["b"]], [DAYS["c"]], 100))
    return model, forecasts


def test_the_blend_is_fitted_on_forecasts_by_folds_that_never_saw_the_day(trained):
    assert {day for day, _ in trained[1]} == {"a", "b", "c"}
    assert all(day not in learned and len(learned) == 2 for day, learned in trained[1])


def test_the_model_is_fine_tuned_on_every_real_training_day_and_no_other(trained):
    assert trained[0].record["learned"] == {"simulated", "a", "b"}
