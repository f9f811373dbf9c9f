"""Drawing batches in other processes, and validating on more of them."""

import multiprocessing
import os

import cv2
import numpy as np
import pytest
import torch
from torch import nn

from sunahead.errors import SunaheadError
from sunahead_train.loop.run import Run
from sunahead_train.loop.tensor_file import read_tensors, write_tensors


def batch(rng):
    picture = cv2.resize(rng.random((512, 512), np.float32), (3, 4), interpolation=cv2.INTER_AREA)
    return {"inputs": picture + rng.normal(size=(4, 3)), "process": os.getpid()}


def train(out=None, loaders=0, killed_at=None, draw=batch, steps=8, **options):
    torch.manual_seed(0)
    model, drawn_by, validated = nn.Sequential(nn.Dropout(0.3), nn.Linear(3, 1)), set(), []
    run = Run([], [], steps, out=out, save_every_s=0, loaders=loaders)

    def loss(drawn):
        if round(steps * run.progress) == killed_at:
            raise KeyboardInterrupt
        drawn_by.add(drawn["process"])
        if not model.training:
            validated.append(drawn["inputs"].sum().item())
        return (model(drawn["inputs"]) - 1).square().mean()

    run.fit("line", model, loss, draw, steps, validation=draw, learning_rate=0.1, **options)
    return model[1].weight.detach(), drawn_by, validated


def test_prefetched_and_resumed_with_other_loaders_it_equals_an_unbroken_run_in_one_process(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, loaders=2, killed_at=3, prefetch=True)
    assert not multiprocessing.active_children()
    weights, drawn_by, validated = train(tmp_path, loaders=1, prefetch=True)
    plain_weights, plain_drawn_by, plain_validated = train(loaders=2)  # a stage that has not opted in
    assert os.getpid() not in drawn_by and plain_drawn_by == {os.getpid()}
    assert torch.equal(weights, plain_weights) and validated == plain_validated


def test_an_error_in_a_loader_reaches_the_user():
    def broken(_):
        raise SunaheadError("No such frame.")

    with pytest.raises(SunaheadError, match="No such frame"):
        train(loaders=1, draw=broken, prefetch=True)


@pytest.mark.parametrize(("wanted", "taken"), [(1, 8), (11, 11), (5000, 12)])
def test_validation_grows_with_its_cases_as_far_as_the_stage_can_afford(wanted, taken):
    assert len(set(train(steps=2, validation_batches=wanted)[2])) == taken


def test_a_stage_of_the_first_release_resumes_on_its_eight_validation_batches(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, killed_at=3)
    tensors, note = read_tensors(path := tmp_path / "stages" / "line.safetensors")
    write_tensors(path, tensors, {key: note[key] for key in ("outcome", "scaler")})
    assert len(train(tmp_path, validation_batches=11)[2]) == 8
