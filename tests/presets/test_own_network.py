"""Networks from another package: the manual's example, one of each other kind, and broken ones."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.bundles.bundle import read_bundle
from sunahead.errors import SunaheadError
from sunahead.sampling.registry import make_sampler
from sunahead_export.onnx_graphs import export_graphs
from sunahead_export.tensorrt_rules import broken_rules
from sunahead_train.data.store import write_day
from sunahead_train.loop.checkpoint import load_model
from sunahead_train.presets.registry import all_presets, find_preset
from support.commands import sunahead
from support.pulsing_sky import histories, pulsing_day, trained, untrained

PAGE = (Path(__file__).parents[2] / "docs/researchers/own-network.md").read_text()
OTHERS = """
from sunahead_train.own_network import PowerRegressor, SkyGenerator

class Brightness(PowerRegressor):
    def __init__(self, shape):
        super().__init__()
        self.layer = nn.Linear(shape.channels, 1)
    def forward(self, images, side):
        return self.layer(images.mean((2, 3)))

class Flicker(SkyGenerator):
    noise_size = 3
    def __init__(self, shape):
        super().__init__()
        self.layer = nn.Linear(3, shape.leads)
    def forward(self, frames, ages, noise):
        return frames[:, -1:] + self.layer(noise)[:, :, None, None, None]

class Flat(Brightness):
    def forward(self, images, side):
        return super().forward(images, side)[:, 0]

class Failing(Brightness):
    def forward(self, images, side):
        return self.layer(images)

class Needy(Brightness):
    def __init__(self, shape, depth): ...
"""
POINTS = """
brightness = my_networks:Brightness
flicker = my_networks:Flicker
flat = my_networks:Flat
failing = my_networks:Failing
needy = my_networks:Needy
plain = torch.nn:Linear
missing = no_such_module:Network
sunset = my_networks:Brightness
"""


def block(language):
    return re.search(f"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.fixture(autouse=True)
def uninstall(tmp_path, monkeypatch):
    """Lay the package out as pip would, and give the test a way to remove it."""
    folder = tmp_path / "site-packages"
    (info := folder / "my_networks-1.dist-info").mkdir(parents=True)
    (folder / "my_networks.py").write_text(block("python") + OTHERS)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-networks\nVersion: 1\n")
    points = block("toml").replace("project.entry-points.", "").replace('"', "")
    (info / "entry_points.txt").write_text(points + POINTS)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.chdir(tmp_path)

    def remove():
        sys.path[:] = [path for path in sys.path if path != str(folder)]
        sys.modules.pop("my_networks", None)
        all_presets.cache_clear()

    all_presets.cache_clear()
    yield remove
    remove()


@pytest.fixture
def past():
    return histories(pulsing_day(2), 1)[0][0]


def test_the_manuals_example_gives_a_bundle_that_runs_without_the_package(uninstall, past):
    for number in (0, 1):
        write_day(Path("data/train"), pulsing_day(number))
    train, export = (shlex.split(line)[1:] for line in block("sh").splitlines())
    sunahead(*train, "--size", "tiny", "--steps", 3)
    sunahead(*export, "--cases", 2, "--steps", 0, "--prune", 0.5, "--tolerance", 999)
    model = load_model(Path("runs/mine"))[1]
    assert model.folds.members[0].sky.out_channels == 32
    uninstall()
    bundle = read_bundle("mine.bundle")
    sampler = make_sampler(bundle.manifest.sampling, OnnxRuntimeBackend(bundle.graphs))
    assert bundle.manifest.precision == "int8"
    exported, own = (each.sample(past, 1, np.random.default_rng(0)) for each in (sampler, model.sampler()))
    np.testing.assert_allclose(exported.point, own.point, atol=0.05)
    with pytest.raises(SunaheadError, match=r"no preset 'two-layers'.*install that"):
        load_model(Path("runs/mine"))


def test_a_generator_and_a_regressor_train_together_and_give_different_futures_on_a_device(past):
    model = trained("flicker", "regressor.network=brightness", "fit_cases=2", steps=4)
    assert set(model.record["stages"]) == {"generator", "regressor"}
    torch.nn.init.constant_(model.regressor.folds.members[0].layer.bias, 1.0)  # clear of the clipping at zero
    graphs = export_graphs(model)
    assert [fault for graph in graphs.values() for fault in broken_rules(graph)] == []
    sampler = make_sampler(model.sampling(), OnnxRuntimeBackend(graphs))
    exported, own = (each.sample(past, 6, np.random.default_rng(0)) for each in (sampler, model.sampler()))
    assert len(np.unique(exported.paths, axis=0)) == 6 and exported.pictures(2).rgb.shape == (2, 4, 16, 16, 3)
    np.testing.assert_allclose(exported.paths, own.paths, atol=1e-4)


def test_a_generators_default_loss_is_lowest_at_the_true_spread():
    network = untrained("flicker").generator.network
    torch.manual_seed(0)
    frames, future, losses = torch.zeros(4000, 1, 1, 1, 1), 0.2 * torch.randn(4000, 4, 1, 1, 1), []
    for spread in (0.05, 0.2, 0.5):
        network.layer.weight.data.fill_(spread / 3**0.5), network.layer.bias.data.zero_()
        losses.append(network.loss(frames, None, future).item())
    assert np.argmin(losses) == 1


def test_a_broken_network_is_named_with_its_fault_and_costs_no_other(caplog):
    for (name, *options), message in {
        ("flat",): r"must return \[2, 1\], and gave \[2\]",
        ("failing",): r"my_networks.py:\d+: RuntimeError",
        ("needy",): "needs a default",
        ("plain",): "must subclass one of PowerForecaster",
        ("missing",): "does not load from no_such_module:Network",
        ("ip-unet", "regressor.network=flicker"): "is no PowerRegressor",
    }.items():
        with pytest.raises(SunaheadError, match=message):
            untrained(name, *options)
    assert "own name 'sunset'" in caplog.text and find_preset("sunset").summary.startswith("Stacked")
    assert "two-layers        One convolution over" in sunahead("train", "--list")
