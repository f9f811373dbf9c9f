"""The default model's recipe: each part in the order in which they build on each other."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from sunahead_train.data.day import Day
from sunahead_train.default.checking import Predictions, calibrate, fit_caution, predict
from sunahead_train.default.field_training import draw_field_batch, field_loss
from sunahead_train.default.head_training import draw_head_batch, expert_loss, head_loss
from sunahead_train.default.material import Material
from sunahead_train.default.meter_cases import Mix, draw_meter_batch
from sunahead_train.default.model import FieldModel
from sunahead_train.default.seeing import draw_seen, seeing_loss
from sunahead_train.loop.run import Run

# Steps at `edge` size; other budgets scale them. Each fold repeats the last two, on top of the budget.
STEPS = {
    "see": 14_000,
    "fields": 20_000,
    "expert": 14_000,
    "head": 2000,
    "real-expert": 600,
    "real-head": 300,
}
BUDGET = sum(STEPS.values())
FINE_TUNING_FIELD_STEPS = 300
FINE_TUNING_BUDGET = FINE_TUNING_FIELD_STEPS + STEPS["real-expert"] + STEPS["real-head"]
# Real days with a camera for which those steps were chosen. More days get more, unless --steps is given.
USUAL_DAYS, GROWTH = 12, 0.75
CHECKING_DAYS = 8  # fewer would fit the caution and the blend worse than a parent's are
OWN_ODDS = 0.6  # at least, of the sites with a camera against all else, when the expert is fine-tuned


def train(model: FieldModel, run: Run) -> None:
    material = Material(model, run)
    if run.fine_tuning:
        if material.filmed:
            _fit_fields(
                model, run, material, _steps(model, run, FINE_TUNING_FIELD_STEPS, material.filmed), 1e-3
            )
    else:
        loss, steps = partial(seeing_loss, model.seer), _steps(model, run, STEPS["see"])
        run.fit(
            "see",
            model.seer,
            loss,
            lambda rng: draw_seen(material.seen, material.real_seen, rng),
            steps,
            learning_rate=5e-3,
        )
        _fit_fields(model, run, material, _steps(model, run, STEPS["fields"], material.filmed, 0.3), 6e-3)
        # Days with a camera wait, so that cross-validation can leave them out.
        blind = [day for day in material.metered if day not in material.paired]
        _fit_expert(
            model, run, "expert", material.meter_mix(blind), _steps(model, run, STEPS["expert"]), 2e-3
        )
        _fit_head(model, run, "head", material.head_mix(()), _steps(model, run, STEPS["head"]), 3e-3)
    if material.metered:
        if not run.fine_tuning or len(material.paired) + len(material.checked) >= CHECKING_DAYS:
            _cross_validate(model, run, material)
        _fit_to_real_days(model, run, "real", material, material.metered)


def _cross_validate(model: FieldModel, run: Run, material: Material) -> None:
    """Fine-tune copies that each leave out some days, and fit the blend on what they say of those."""
    # In order of variability, so that every fold gets its share of the cloudy days.
    days = sorted(material.paired, key=lambda day: np.nansum(np.abs(np.diff(day.index)) * day.clear_sky[1:]))
    count = min(model.config["folds"], len(days))
    folds = [days[number::count] for number in range(count)] if count > 1 else [[]]
    found: dict[str, Predictions] = {}
    for number, fold in enumerate(folds):
        if checked := [*fold, *(material.checked if number == 0 else ())]:
            twin = copy.deepcopy(model)
            _fit_to_real_days(
                twin, run, f"fold{number}", material, [d for d in material.metered if d not in fold]
            )
            cases = {day.name: material.head_cases[day.name] for day in checked}
            found |= {name: predict(twin, own, len(days)) for name, own in cases.items() if len(own["row"])}
    if found:
        simulated = material.head_mix(())[0][0]
        fit_caution(model, run, list(found.values()), predict(model, simulated.arrays, 2))
        model.calibration, model.record["cross_validation"] = calibrate(model, found)


def _fit_to_real_days(
    model: FieldModel, run: Run, phase: str, material: Material, days: Sequence[Day]
) -> None:
    paired = [day for day in days if day in material.paired]
    mix = material.meter_mix([day for day in days if day not in paired])
    if paired:
        own = material.meter_mix(paired)[1:]
        scale = OWN_ODDS * sum(share for _, share in mix) / sum(share for _, share in own)
        mix = [*mix, *((cases, share * max(scale, 1)) for cases, share in own)]
    _fit_expert(
        model, run, f"{phase}-expert", mix, _steps(model, run, STEPS["real-expert"], paired or days), 4e-4
    )
    if paired:
        steps = _steps(model, run, STEPS["real-head"], paired)
        _fit_head(model, run, f"{phase}-head", material.head_mix(paired), steps, 1e-3)


def _fit_fields(model: FieldModel, run: Run, material: Material, steps: int, learning_rate: float) -> None:
    loss, batch = partial(field_loss, model.generator), partial(draw_field_batch, material.fields, 12)
    run.fit("fields", model.generator, loss, batch, steps, learning_rate=learning_rate, prefetch=True)


def _fit_expert(model: FieldModel, run: Run, stage: str, mix: Mix, steps: int, learning_rate: float) -> None:
    loss, batch = partial(expert_loss, model), partial(draw_meter_batch, mix, 192)
    run.fit(
        stage, model.expert, loss, batch, steps, learning_rate=learning_rate, weight_decay=0.05, prefetch=True
    )


def _fit_head(model: FieldModel, run: Run, stage: str, mix: Mix, steps: int, learning_rate: float) -> None:
    loss, batch = partial(head_loss, model), partial(draw_head_batch, mix, 96)
    run.fit(
        stage, model.head, loss, batch, steps, learning_rate=learning_rate, weight_decay=0.1, prefetch=True
    )


def _steps(model: FieldModel, run: Run, usual: int, days: Sequence[Day] = (), growth: float = GROWTH) -> int:
    if run.steps != model.config["steps"]:
        return run.share(usual / (FINE_TUNING_BUDGET if run.fine_tuning else BUDGET))
    return run.share(usual / BUDGET * max(len(days) / USUAL_DAYS, 1) ** growth)
