"""A run that the first release trained on the pulsing sky, with the forecast that it gave there."""

from pathlib import Path

import numpy as np
import pytest

from sunahead.sampling.registry import make_sampler
from sunahead_train.loop.checkpoint import load_model
from sunahead_train.presets.torch_backend import TorchBackend
from support.pulsing_sky import histories, pulsing_day, tiny_config

RECIPE = ("pixel-diffusion", "fit_cases=2", "regressor.network=ip-unet", "regressor.width=0.03")


@pytest.mark.parametrize("as_first_exported", [False, True])
def test_it_opens_and_forecasts_as_it_did(as_first_exported):
    _, model = load_model(Path(__file__).with_name("first_release.safetensors"))
    assert model.config == tiny_config(*RECIPE)  # or its command could no longer resume it
    sampling = model.sampling()
    if as_first_exported:
        del sampling.settings["regress_batch"]
    (past,), _ = histories(pulsing_day(2), 1)
    futures = make_sampler(sampling, TorchBackend(model)).sample(past, 6, np.random.default_rng(0))
    assert futures.paths[:, -1] == pytest.approx(
        [0.66452, 0.66456, 0.66459, 0.66478, 0.66459, 0.66439], abs=2e-5
    )
    assert futures.quantiles[-1, [2, 11, 20]] == pytest.approx([0.22425, 0.66952, 0.98174], abs=2e-5)
