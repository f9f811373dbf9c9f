"""The model that ships with Sunahead. docs/researchers/model.md describes it."""

from sunahead_train.first_release.model import DefaultModel
from sunahead_train.first_release.recipe import recover, train
from sunahead_train.presets.base import Config, Preset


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


DEFAULT = Preset(
    name="default",
    summary="Sunahead's own: latent flow matching on sun-centred views, pre-trained on simulated skies",
    build=DefaultModel,
    sizes={
        "tiny": _size(32, 4, 3, 1, 250),
        "edge": _size(256, 3000, 1000, 3, 22_000),
        "paper": _size(512, 20_000, 5000, 5, 300_000),
    },
    train=train,
    fine_tune=recover,
)
PRESETS = (DEFAULT,)
