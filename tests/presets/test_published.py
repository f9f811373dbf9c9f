"""Every published preset, from training at tiny size to a forecast message."""

from functools import cache

import numpy as np
import pytest
import torch
from typer import Typer
from typer.testing import CliRunner

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.bundles.bundle import DEFAULT_BUNDLE, Bundle, read_bundle
from sunahead.bundles.manifest import Blend, Manifest
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.model import Model
from sunahead.observations import to_datetime
from sunahead.sampling.history import AHEAD_MIN
from sunahead_export.onnx_graphs import export_graphs
from sunahead_export.tensorrt_rules import broken_rules
from sunahead_train.commands.train import command
from sunahead_train.presets.published import PRESETS
from sunahead_train.presets.registry import find_preset
from sunahead_train.presets.torch_backend import TorchBackend
from support.pulsing_sky import histories, pulsing_day, trained

NAMES = [preset.name for preset in PRESETS]
UNSEEN_DAY = 2


@cache
def expert():
    return read_bundle(DEFAULT_BUNDLE).graphs["expert"]


@pytest.fixture(scope="module", params=NAMES)
def system(request):
    """A trained PyTorch model, and its export with a blend that trusts it alone as far as it reaches."""
    model = trained(request.param)
    sampling = model.sampling()
    own = tuple(float(minute < sampling.reach_min) for minute in range(AHEAD_MIN))
    blend = Blend(
        generator=(0,) * AHEAD_MIN, direct=own, expert=tuple(1 - w for w in own), spread=(1,) * AHEAD_MIN
    )
    manifest = Manifest(name=request.param, version=1, sampling=sampling, calibration={"camera+meter": blend})
    bundle = Bundle(manifest, export_graphs(model) | {"expert": expert()})
    return model, Model(bundle, OnnxRuntimeBackend(bundle.graphs))


def test_it_learns_to_forecast_an_unseen_day(system):
    _, exported = system
    sampler, rng = exported.sampler, np.random.default_rng(0)
    pasts, truth = histories(pulsing_day(UNSEEN_DAY), 12)
    first = [sampler.to_index(past, sampler.members(past, 4, rng))[..., 0].mean() for past in pasts]
    truth = truth[:, sampler.leads_min[0] - 1]
    best_constant_error = np.abs(truth - np.median(truth)).mean()
    assert np.abs(first - truth).mean() < 0.7 * best_constant_error


def test_every_graph_matches_pytorch_and_suits_tensorrt(system):
    model, exported = system
    eager, compared = TorchBackend(model), set()

    class Comparing(OnnxRuntimeBackend):
        def run(self, graph, inputs):
            outputs = super().run(graph, inputs)
            for name, expected in eager.run(graph, inputs).items():
                np.testing.assert_allclose(
                    outputs[name], expected, rtol=1e-3, atol=1e-3, err_msg=f"{graph}: {name}"
                )
            compared.add(graph)
            return outputs

    graphs = {name: graph for name, graph in exported.bundle.graphs.items() if name != "expert"}
    (past,), _ = histories(pulsing_day(UNSEEN_DAY), 1)
    Model(exported.bundle, Comparing(graphs)).sampler.sample(past, 2, np.random.default_rng(0))
    assert compared == set(graphs)
    assert [fault for graph in graphs.values() for fault in broken_rules(graph)] == []


def test_it_forecasts_through_the_forecaster_and_the_expert_completes_the_hour(system):
    _, exported = system
    day = pulsing_day(UNSEEN_DAY)
    (past,), _ = histories(day, 1)
    site = day.site.model_copy(update={"forecast": type(day.site.forecast)(futures=6)})
    forecaster = Forecaster(site, exported)
    for sky in past.skies:
        forecaster.add_sky(sky)
    for reading in day.meter().readings():
        forecaster.add_reading(reading)
    forecast = forecaster.forecast(to_datetime(past.issued_s))
    assert (forecast.mode, forecaster.model_error) == ("camera+meter", None)
    assert Flag.BEYOND_MODEL_REACH in forecast.flags
    quantiles = np.array([horizon.quantiles for horizon in forecast.horizons])
    assert quantiles.shape == (60, 7)
    assert (np.diff(quantiles) >= 0).all() and (quantiles[:, -1] > quantiles[:, 0]).all()
    paths = forecaster.latest.futures.paths
    if exported.bundle.manifest.sampling.sampler == "direct":
        assert paths is None
    else:
        assert paths.shape == (6, 15) and len(np.unique(paths, axis=0)) == 6


def test_the_list_shows_every_preset():
    app = Typer()
    app.command()(command)
    listed = {line.split()[0] for line in CliRunner().invoke(app, ["--list"]).output.splitlines()}
    assert listed >= {
        *("i-gpt", "skygpt", "videogpt", "phydnet", "phydnet-gan", "ip-unet", "acmca", "pixel-diffusion"),
        *("latent-diffusion", "irradiance-cnn", "sunset", "mobilenet", "resnet18", "resnet50", "solarnet"),
        *("convlstm", "convlstm-frames", "optical-flow", "sunset-nowcast"),
    }


@pytest.mark.parametrize(
    ("name", "part", "published_millions"),
    [
        ("i-gpt", "generator", 63),
        ("skygpt", "generator", 61),
        ("videogpt", "generator", 58),
        ("pixel-diffusion", "generator", 108),
        ("latent-diffusion", "generator.denoiser", 108),
        ("irradiance-cnn", "regressor", 1.25),
        ("resnet18", "regressor", 11.2),
        ("resnet50", "regressor", 23.8),
        ("sunset", "folds.members.0", 13.69),
        ("mobilenet", "folds.members.0", 5.05),
        ("convlstm", "folds.members.0", 4.36),
    ],
)
def test_paper_size_has_about_the_published_number_of_parameters(name, part, published_millions):
    preset = find_preset(name)
    with torch.device("meta"):
        network = preset.build(preset.sizes["paper"]).get_submodule(part)
    millions = sum(parameter.numel() for parameter in network.parameters()) / 1e6
    assert millions == pytest.approx(published_millions, rel=0.05)
