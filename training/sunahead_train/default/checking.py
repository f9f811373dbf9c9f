"""Forecasts for days that a model has not trained on, which fit its caution and its blend."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch

from sunahead.bundles.manifest import Blend, Mode
from sunahead.forecasting.blend import blend_quantiles
from sunahead.metrics import crps
from sunahead.sampling.history import AHEAD_MIN, LEVELS, NOW
from sunahead.solar.plant import INDEX_OFFSET
from sunahead_train.blending import fit_blend
from sunahead_train.data.array_file import Arrays
from sunahead_train.default.expert import quantile_loss
from sunahead_train.default.head import AHEAD_KNOTS_MIN
from sunahead_train.default.head_training import LOST, WHOLE, head_batch, head_quantiles
from sunahead_train.default.meter_cases import Cases
from sunahead_train.default.model import FieldModel
from sunahead_train.loop.run import Run, to_tensors

MAX_CASES, LEAST_CASES_A_DAY = 6000, 40
LOWEST_SUN = np.cos(np.radians(80))
SCORED_MINUTES = np.array([5, 10, 15])
# In each batch that fits the caution. Only simulated cases show what frames a minute apart are worth.
CAUTION_CASES = {("real", WHOLE): 300, ("real", LOST): 30, ("simulated", WHOLE): 100, ("simulated", LOST): 10}
CAUTION_STEPS = 0.008  # of the budget
EXPERT_WEIGHT = 0.06  # beside the head's; enough for a site to learn to trust the camera less
Predictions = dict[int, Arrays]
"""For a whole meter and a lost one."""


@torch.no_grad()
def predict(model: FieldModel, day: Arrays, days: int) -> Predictions:
    """Forecast a day's `head_arrays`, thinned if it is one of many `days`."""
    count, most, found = len(day["row"]), max(MAX_CASES // max(days, 1), LEAST_CASES_A_DAY), {}
    cases = Cases(day).take(np.arange(0, count, -(-count // most)))
    for state in (WHOLE, LOST):
        batch = head_batch(cases, state)
        expert, head = head_quantiles(model, to_tensors(batch, model.expert.prior.device))
        found[state] = {name: batch[name] for name in ("clear_sky", "headroom", "trust")} | {
            "truth": np.where(batch["sun_height"][:, NOW + 1 :] > LOWEST_SUN, batch["truth"], np.nan),
            "expert": expert.cpu().numpy(),
            "head": head.cpu().numpy(),
        }
    return found


def fit_caution(model: FieldModel, run: Run, days: Sequence[Predictions], simulated: Predictions) -> None:
    sets = {
        "real": {state: _joined(day[state] for day in days) for state in simulated},
        "simulated": simulated,
    }

    def batch(rng: np.random.Generator) -> Arrays:
        parts = []
        for (kind, state), count in CAUTION_CASES.items():
            chosen = rng.integers(len(sets[kind][state]["truth"]), size=count)
            parts.append({name: array[chosen] for name, array in sets[kind][state].items()})
        return _joined(parts)

    def loss(found: dict[str, torch.Tensor]) -> torch.Tensor:
        return quantile_loss(_cautious(model, found), AHEAD_KNOTS_MIN, found, calm_power=0.2)

    run.fit(
        "caution", model.caution, loss, batch, run.share(CAUTION_STEPS), learning_rate=0.08, weight_decay=0
    )


def calibrate(model: FieldModel, days: dict[str, Predictions]) -> tuple[dict[Mode, Blend], dict[str, dict]]:
    """Return the blend for each mode, and each day's scores with it."""
    sources = {
        name: {state: _sources(model, found) for state, found in day.items()} for name, day in days.items()
    }
    # The paths are drawn through the head's quantiles, so they have nothing to add to them.
    weights = {"generator": 0.0, "direct": 1 - EXPERT_WEIGHT, "expert": EXPERT_WEIGHT}
    blends: dict[Mode, Blend] = {}
    modes: dict[int, tuple[Mode, Mode]] = {WHOLE: ("camera+meter", "meter"), LOST: ("camera", "climatology")}
    for state, (seeing, blind) in modes.items():
        found = _joined(day[state] for day in sources.values())
        blends[blind] = fit_blend(found["truth"], found["scale"], found["expert"])
        blends[seeing] = fit_blend(found["truth"], found["scale"], found["direct"]).model_copy(
            update={name: (weight,) * AHEAD_MIN for name, weight in weights.items()}
        )
    return blends, {name: _scores(day[WHOLE], blends["camera+meter"]) for name, day in sources.items()}


def _cautious(model: FieldModel, found: dict[str, torch.Tensor]) -> torch.Tensor:
    return model.caution(found["head"], found["expert"][:, (AHEAD_KNOTS_MIN - 1).tolist()], found["trust"])


@torch.no_grad()
def _sources(model: FieldModel, found: Arrays) -> Arrays:
    direct = model.to_minutes(_cautious(model, to_tensors(found, model.expert.prior.device))).cpu().numpy()
    scale = found["clear_sky"][:, NOW + 1 :] + INDEX_OFFSET
    return {"truth": found["truth"], "scale": scale, "expert": found["expert"], "direct": direct}


def _joined(parts: Iterable[Arrays]) -> Arrays:
    parts = list(parts)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _scores(found: Arrays, blend: Blend) -> dict[str, float]:
    """Return the CRPS over SCORED_MINUTES as a share of the rating, for each source and for their blend."""
    choices = {name: np.sort(found[name]) for name in ("expert", "direct")}
    choices["all"] = blend_quantiles(blend, found["expert"], direct=found["direct"])
    truth, scale = (found[name][:, SCORED_MINUTES - 1] for name in ("truth", "scale"))
    known = np.isfinite(truth)
    scores = {
        name: crps(LEVELS, each[:, SCORED_MINUTES - 1][known], truth[known]) for name, each in choices.items()
    }
    return {"cases": int(known.sum())} | {
        name: float(score @ scale[known] / max(known.sum(), 1)) for name, score in scores.items()
    }
