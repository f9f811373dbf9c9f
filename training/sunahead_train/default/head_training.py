"""Cases for the power head: futures sampled once by the generator, beside what the meter then read."""

import numpy as np
import torch
from torch import Tensor

from sunahead.backends.interface import Backend
from sunahead.sampling.fields.futures import ROWS, Fields, draw_futures
from sunahead.sampling.fields.power import KNOTS_MIN, future_inputs, shade_plant, trust_numbers
from sunahead.sampling.fields.shade import Shadows, compare_with_meter
from sunahead.sampling.history import PAST_MIN
from sunahead_train.data.array_file import Arrays
from sunahead_train.data.day import Day
from sunahead_train.default.blocks import KNOTS_MIN as EXPERT_KNOTS_MIN
from sunahead_train.default.expert import METER_SHAPES, quantile_loss
from sunahead_train.default.head import AHEAD_KNOTS_MIN, SEEN_SHAPES
from sunahead_train.default.meter_cases import (
    Mix,
    draw_cases,
    impaired,
    meter_arrays,
    meter_batch,
    with_unknown_gain,
)
from sunahead_train.default.model import FieldModel

MAX_FRAME_AGE_S = 420
WHOLE, IMPAIRED, LOST = range(3)  # the state of the meter
STATE_SHARES = (0.72, 0.13, 0.15)


def head_arrays(day: Day, followed: Arrays, backend: Backend, most: int, rng: np.random.Generator) -> Arrays:
    """Return up to `most` cases of the day. `past` and `trust` come once for each state of the meter."""
    rows, stamps_s = day.cases(camera=False, meter=False), np.r_[-np.inf, followed["time_s"]]
    frames = np.searchsorted(stamps_s, day.times_s[rows], "right") - 1
    usable = (day.times_s[rows] - stamps_s[frames] <= MAX_FRAME_AGE_S) & (
        day.times_s[rows] <= stamps_s[-1] + 60
    )
    chosen, cases = np.sort(rng.permutation(np.flatnonzero(usable))[:most]), []
    for row, frame in zip(rows[chosen], frames[chosen] - 1, strict=True):
        history, time_s = day.history(row, camera=False), followed["time_s"][frame]
        inputs = {name: followed[name][frame].astype(np.float32) for name in ("fields", "motion", "winds")}
        seen, age_min = (
            followed["shadows"][followed["shadows"][:, 0] <= time_s],
            (history.issued_s - time_s) / 60,
        )
        pasts = [history.index, impaired(history.index[None], rng)[0], np.full(PAST_MIN, np.nan)]
        agreements = [
            compare_with_meter(Shadows(seen[:, 0], seen[:, 1:]), inputs["winds"][1], history.issued_s, past)
            for past in pasts
        ]
        draw = draw_futures(ROWS, agreements[WHOLE].chances, rng)
        case = future_inputs(shade_plant(Fields(backend, inputs, age_min), history, KNOTS_MIN, draw))
        trust = [trust_numbers(inputs["motion"], each, history, age_min) for each in agreements]
        cases.append(case | {"trust": np.array(trust), "past": np.array(pasts, np.float32)})
    stacked = {name: np.array([case[name] for case in cases]) for name in (cases[0] if cases else ())}
    return stacked | meter_arrays(day, rows[chosen])


def head_batch(cases: Arrays, states: np.ndarray | int) -> Arrays:
    chosen = np.arange(len(cases["row"])), states
    seen = {name: cases[name] for name in SEEN_SHAPES} | {"trust": cases["trust"][chosen]}
    return meter_batch(cases["series"], cases["past"][chosen]) | seen


def draw_head_batch(mix: Mix, size: int, rng: np.random.Generator) -> Arrays:
    states = rng.choice(len(STATE_SHARES), size, p=STATE_SHARES)
    return with_unknown_gain(head_batch(draw_cases(mix, size, rng), states), rng)


def head_quantiles(model: FieldModel, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the expert's quantiles for every minute, and the head's at its knots."""
    with torch.no_grad():
        features = model.expert.features(*(batch[name] for name in METER_SHAPES))
        expert = model.expert.to_minutes(model.expert.at_knots(features, batch["latest"]))
    at_knots = expert[:, (AHEAD_KNOTS_MIN - 1).tolist()]
    return expert, model.head(features, batch["latest"], at_knots, *(batch[name] for name in SEEN_SHAPES))


def head_loss(model: FieldModel, batch: dict[str, Tensor]) -> Tensor:
    return quantile_loss(head_quantiles(model, batch)[1], AHEAD_KNOTS_MIN, batch, calm_power=0.2)


def expert_loss(model: FieldModel, batch: dict[str, Tensor]) -> Tensor:
    features = model.expert.features(*(batch[name] for name in METER_SHAPES))
    return quantile_loss(model.expert.at_knots(features, batch["latest"]), EXPERT_KNOTS_MIN, batch)
