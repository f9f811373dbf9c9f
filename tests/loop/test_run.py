import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from sunahead.errors import SunaheadError
from sunahead_train.loop.run import Run
from sunahead_train.loop.workers import choose_device


class Killed(Exception):
    pass


def batch(rng):
    inputs = rng.normal(size=(16, 3))
    return {"inputs": inputs, "targets": inputs @ [[1.0], [-2], [0.5]]}


def train(out=None, seed=0, killed_at=None, **settings):
    """Two stages, with dropout, batch norm, a moving average and a layer that is drawn between them."""
    torch.manual_seed(0)
    model, calls = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, 1)), []
    run = Run([], [], 90, seed, out, save_every_s=0, **settings)

    def loss(drawn):
        if torch.is_grad_enabled():
            calls.append(None)
            if len(calls) == killed_at:
                raise Killed
        return {"error": (model(drawn["inputs"]) - drawn["targets"]).square().mean()}

    run.fit(
        "first", model, loss, batch, run.share(2 / 3), validation=batch, learning_rate=0.03, average_decay=0.9
    )
    model.append(nn.Linear(1, 1))
    run.fit("second", model[-1], loss, batch, run.share(1 / 3), learning_rate=0.1)
    return torch.cat([tensor.flatten() for tensor in model.state_dict().values()]), run, len(calls)


@pytest.fixture(scope="module")
def unbroken():
    return train()


def test_it_learns_and_another_seed_gives_other_weights(unbroken):
    weights, run, _ = unbroken
    assert run.outcomes["first"].last_loss < run.outcomes["first"].first_loss / 5
    assert not torch.equal(weights, train(seed=1)[0])


@pytest.mark.parametrize("killed_at", [1, 40, 61, 75])
def test_a_resumed_run_equals_an_unbroken_one_and_repeats_no_step(tmp_path, unbroken, killed_at):
    with pytest.raises(Killed):
        train(tmp_path, killed_at=killed_at)
    weights, run, steps_taken = train(tmp_path)
    assert torch.equal(weights, unbroken[0])
    assert run.outcomes == unbroken[1].outcomes
    assert steps_taken == 90 - (killed_at - 1)


def test_losses_reach_tensorboard(tmp_path):
    _, run, _ = train(tmp_path)
    events = EventAccumulator(str(tmp_path / "logs" / "first")).Reload()
    assert events.Scalars("training/error")[0].value == pytest.approx(run.outcomes["first"].first_loss)
    assert [event.step for event in events.Scalars("validation/loss")] == [25, 50, 60]


def pull(run, steps=1000, loss=lambda weight, target: (weight - target).square().sum(), **options):
    layer = nn.Linear(1, 1, bias=False)
    nn.init.zeros_(layer.weight)
    run.fit(
        "pull", layer, lambda target: loss(layer.weight, target), lambda _: np.array([4.0]), steps, **options
    )
    return layer.weight.item()


def test_it_stops_early_and_keeps_the_best_weights():
    """Training pulls the weight to 4, past the 1 that validation wants."""
    run = Run([], [], 1000, patience=2)
    weight = pull(run, validation=lambda _: np.array([1.0]), learning_rate=0.015)
    outcome = run.outcomes["pull"]
    assert (outcome.best_step, outcome.steps) == (100, 200)
    assert (weight - 1) ** 2 == pytest.approx(outcome.best_validation_loss, abs=1e-6)


def test_the_moving_average_is_what_is_kept():
    last = pull(Run([], [], 20), 20, learning_rate=0.01)
    assert 0.8 * last < pull(Run([], [], 20), 20, learning_rate=0.01, average_decay=0.99) < last


@pytest.mark.parametrize("loss", [lambda w, _: (w + torch.inf).sum(), lambda w, _: w.abs().sqrt().sum()])
def test_the_first_non_finite_loss_or_gradient_stops_it_and_saves_nothing(tmp_path, loss):
    with pytest.raises(SunaheadError, match="non-finite loss or gradient at step 1"):
        pull(Run([], [], 10, out=tmp_path, save_every_s=0), loss=loss)
    assert not list(tmp_path.rglob("*.safetensors"))


def test_mixed_precision_computes_in_half_and_keeps_float32_weights():
    layer, types = nn.Linear(3, 1), set()

    def loss(drawn):
        output = layer(drawn["inputs"])
        types.add(output.dtype)
        return (output - drawn["targets"]).square().mean()

    outcome = Run([], [], 60, mixed_precision=True).fit("half", layer, loss, batch, 60, learning_rate=0.2)
    assert (types, layer.weight.dtype) == ({torch.bfloat16}, torch.float32)
    assert outcome.last_loss < outcome.first_loss / 20


def test_a_missing_device_is_refused_with_those_there_are():
    with pytest.raises(SunaheadError, match="Choose from: cpu"):
        choose_device("cuda:99")
