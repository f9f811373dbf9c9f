"""The model that ships with Sunahead. docs/researchers/model.md describes it."""

from pathlib import Path

from sunahead_train.default import recipe
from sunahead_train.default.model import FieldModel
from sunahead_train.default.store import simulated_stretches
from sunahead_train.first_release import recipe as first_recipe
from sunahead_train.first_release.model import DefaultModel
from sunahead_train.presets.base import Config, Preset

STAND_IN_STRETCHES = 30  # to score an export on, where the real days have no power


def _size(width: int, camera_days: int, meter_days: int, folds: int, steps: int) -> Config:
    return {
        "width": width,
        "dropout": 0.1,
        "flow_steps": 4,
        "simulated_camera_days": camera_days,
        "simulated_meter_days": meter_days,
        "folds": folds,
        "steps": steps,
    }


FIRST_RELEASE = Preset(
    name="default",
    summary="The first release's default: latent flow matching on sun-centred views",
    build=DefaultModel,
    sizes={
        "tiny": _size(32, 4, 3, 1, 250),
        "edge": _size(256, 3000, 1000, 3, 22_000),
        "paper": _size(512, 20_000, 5000, 5, 300_000),
    },
    train=first_recipe.train,
    fine_tune=first_recipe.recover,
)
DEFAULT = Preset(
    name="default",
    summary="Sunahead's own: samples cloud fields, and shades the plant under each",
    build=FieldModel,
    sizes={
        "tiny": _size(32, 3, 2, 1, 200) | {"channels": 4, "flow_steps": 2},
        "edge": _size(256, 1500, 400, 3, recipe.BUDGET) | {"channels": 16, "flow_steps": 3, "dropout": 0.3},
        "paper": _size(512, 12_000, 3000, 5, 600_000) | {"channels": 48, "dropout": 0.2},
    },
    train=recipe.train,
    stand_in_days=lambda: [stretch.day for stretch in simulated_stretches(STAND_IN_STRETCHES)],
)
PRESETS = (DEFAULT,)
SHIPPED_RUN = Path(recipe.__file__).with_name("shipped.safetensors")  # the shipped model before its export


def preset_of(preset: Preset, config: Config) -> Preset:
    """Return the preset that a stored run means. The first release also called its model `default`."""
    return FIRST_RELEASE if preset is DEFAULT and "channels" not in config else preset
