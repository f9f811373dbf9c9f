"""The default model's recipe: pre-train on simulated days, cross-validate, fine-tune on the real ones."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sunahead.bundles.manifest import Blend, Mode
from sunahead.forecasting.blend import EVEN_BLEND, blend_quantiles
from sunahead.metrics import crps
from sunahead.progress import track
from sunahead.sampling.history import LEVELS
from sunahead_train.blending import fit_blend
from sunahead_train.data.day import Day
from sunahead_train.first_release.cases import Arrays, Cases, day_arrays
from sunahead_train.first_release.model import DefaultModel
from sunahead_train.first_release.prediction import joined, predict
from sunahead_train.first_release.stages import Mix, fit_parts
from sunahead_train.first_release.store import simulated_cases
from sunahead_train.loop.run import Run

# Steps at `edge` size; other budgets scale them. Each fold repeats the fine-tuning, on top of the budget.
PRETRAINING = {"expert": 4000, "autoencoder": 1600, "context": 4800, "outlook": 4800, "generator": 3600}
FINE_TUNING = {"expert": 2480, "autoencoder": 160, "context": 160, "outlook": 160, "generator": 240}
NEW_SITE = {"expert": 1920, "autoencoder": 640, "context": 640, "outlook": 640, "generator": 960}
BUDGET = sum(PRETRAINING.values()) + sum(FINE_TUNING.values())
# Shares of the steps that `export` grants.
RECOVERY = {"expert": 0.3, "autoencoder": 0.1, "context": 0.2, "outlook": 0.2, "generator": 0.2}
# Simulated days stay in every batch, or a few real ones would make the model forget how clouds move.
SIMULATED_METER_SHARE, SIMULATED_CAMERA_SHARE = 0.4, 0.6
MAX_REAL_CASES = 400_000  # about 3 GB; a larger set is thinned to every few minutes
MAX_CHECKED_CASES = 6000


@dataclass(frozen=True, eq=False)
class RealDay:
    day: Day
    meter: Arrays
    camera: Arrays | None


class Material:
    """The simulated and real cases of one run."""

    def __init__(self, model: DefaultModel, run: Run) -> None:
        self.meter = simulated_cases(model.config["simulated_meter_days"], camera=False)
        self.camera = simulated_cases(model.config["simulated_camera_days"], camera=True)
        self.training, self.validation = _prepare(run.training), _prepare(run.validation)

    def mixes(
        self, days: Sequence[RealDay], simulated_camera_share: float = SIMULATED_CAMERA_SHARE
    ) -> tuple[Mix, Mix]:
        """Return the expert's mix, in which every site counts the same, and the camera's."""
        sites = sorted({each.day.site.site.name for each in days})
        meter = [(self.meter, SIMULATED_METER_SHARE)] + [
            (
                Cases.join([each.meter for each in days if each.day.site.site.name == site], simulated=False),
                (1 - SIMULATED_METER_SHARE) / len(sites),
            )
            for site in sites
        ]
        camera = [(self.camera, simulated_camera_share)]
        if seen := [each.camera for each in days if each.camera]:
            camera.append((Cases.join(seen, simulated=False), 1 - simulated_camera_share))
        return meter, camera


def train(model: DefaultModel, run: Run) -> None:
    material = Material(model, run)
    if not run.fine_tuning:
        meter, camera = [(material.meter, 1.0)], [(material.camera, 1.0)]
        fit_parts(model, run, "simulated", meter, camera, _scaled(PRETRAINING, run), 3e-3)
    steps = _scaled(NEW_SITE if run.fine_tuning else FINE_TUNING, run)
    _cross_validate(model, run, material, steps)
    fit_parts(model, run, "real", *material.mixes(material.training), steps, 1e-3)


def recover(model: DefaultModel, run: Run) -> None:
    """Heal the model after pruning or quantization."""
    material = Material(model, run)
    steps = {name: run.share(share) for name, share in RECOVERY.items()}
    fit_parts(model, run, "recovery", *material.mixes(material.training, 0.9), steps, 5e-4)


def _scaled(steps: dict[str, int], run: Run) -> dict[str, int]:
    return {name: run.share(count / BUDGET) for name, count in steps.items()}


def _prepare(days: Sequence[Day]) -> list[RealDay]:
    days = [day for day in days if day.cases(camera=False, meter=False).size]
    every_min = 1 + sum(day.cases(meter=False).size for day in days) // MAX_REAL_CASES
    return [
        RealDay(
            day,
            day_arrays(day, False),
            day_arrays(day, True, every_min) if day.cases(meter=False).size else None,
        )
        for day in track(days, "Preparing real days")
    ]


def _cross_validate(model: DefaultModel, run: Run, material: Material, steps: dict[str, int]) -> None:
    """Fine-tune copies that each leave out some days, and fit the blend on what they say of those."""
    # In order of unrest, so that every fold gets its share of the cloudy days.
    seen = sorted((each for each in material.training if each.camera), key=lambda each: _unrest(each.day))
    count = min(model.config["folds"], len(seen))
    folds = [seen[number::count] for number in range(count)] if count > 1 else [[]]
    checked = [
        [*fold, *(each for each in material.validation if each.camera and fold is folds[0])] for fold in folds
    ]
    days = [each for fold in checked for each in fold]
    if not days:  # export then fits the blend on its own validation days
        return
    predictions: dict[bool, list[Arrays]] = {True: [], False: []}
    for number, (fold, to_check) in enumerate(zip(folds, checked, strict=True)):
        twin, rest = copy.deepcopy(model), [each for each in material.training if each not in fold]
        fit_parts(twin, run, f"fold{number}", *material.mixes(rest), steps, 1e-3)
        for each in to_check:
            cases, rng = Cases.join([each.camera or {}], simulated=False), run.rng(each.day.name)
            for meter, found in predictions.items():
                found.append(predict(twin, cases, meter, max(MAX_CHECKED_CASES // len(days), 1), rng))
    model.calibration = _calibration(joined(predictions[True]), joined(predictions[False]))
    model.record["cross_validation"] = {
        each.day.name: _scores(found, model.calibration["camera+meter"])
        for each, found in zip(days, predictions[True], strict=True)
    }


def _calibration(with_meter: Arrays, without: Arrays) -> dict[Mode, Blend]:
    return {
        "camera+meter": fit_blend(**with_meter),
        "camera": fit_blend(**without),
        "meter": fit_blend(with_meter["truth"], with_meter["scale"], with_meter["expert"]),
        "climatology": fit_blend(without["truth"], without["scale"], without["expert"]),
    }


def _scores(found: Arrays, blend: Blend) -> dict[str, float]:
    """Return a day's CRPS over 5, 10 and 15 minutes, as a share of the rating, for each choice of sources."""
    expert, generator, direct = found["expert"], found["generator"], found["direct"]
    choices = {
        "expert": np.sort(expert),
        "direct": np.sort(direct),
        "generator": generator,
        "expert+direct": blend_quantiles(EVEN_BLEND, expert, direct=direct),
        "all": blend_quantiles(blend, expert, generator, direct),
    }
    truth, scale = found["truth"][:, 4:15:5], found["scale"][:, 4:15:5]
    known = np.isfinite(truth)
    return {"cases": int(known.sum())} | {
        name: float(
            (crps(LEVELS, quantiles[:, 4:15:5][known], truth[known]) * scale[known]).sum()
            / max(known.sum(), 1)
        )
        for name, quantiles in choices.items()
    }


def _unrest(day: Day) -> float:
    return float(np.nansum(np.abs(np.diff(day.index)) * day.clear_sky[1:]))
