"""From a history to the quantiles that are published, for an hour in which the sun is up."""

from dataclasses import dataclass, replace

import numpy as np

from sunahead.bundles.manifest import Mode
from sunahead.forecasting import safeguards
from sunahead.forecasting.availability import LOW_LIGHT
from sunahead.forecasting.blend import EVEN_BLEND
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.learning.learner import Learner
from sunahead.forecasting.meter_checks import MeterView
from sunahead.forecasting.model import Model, Prediction
from sunahead.forecasting.one_reading import quantiles_after
from sunahead.forecasting.readings import last_known
from sunahead.sampling.history import NOW, PAST_MIN, History
from sunahead.solar.plant import MAX_INDEX, Plant

FALLBACK_LABEL = "fallback"


@dataclass(frozen=True, eq=False)
class Outcome:
    """Powers are in the plant's unit and allow for its availability."""

    power: np.ndarray  # [AHEAD_MIN, LEVELS]
    present: float | None
    mode: Mode
    label: str
    flags: frozenset[Flag]
    prediction: Prediction


def forecast_daylight(
    history: History,
    meter: MeterView,
    plant: Plant,
    model: Model,
    learner: Learner,
    futures: int,
    rng: np.random.Generator,
) -> Outcome:
    clear_sky = history.clear_sky * plant.rating
    # Unlike the model's own, this index keeps readings that are no longer fresh.
    past = history.index if meter.is_fresh else plant.to_index(meter.available, clear_sky[:PAST_MIN])
    prediction = model.predict(history, futures, rng)
    saw_sky, latest = prediction.futures is not None, last_known(past)
    if latest >= 0 and not (meter.is_fresh or saw_sky) and clear_sky[latest] > LOW_LIGHT * plant.rating:
        prediction = replace(prediction, expert=quantiles_after(past[latest], NOW - latest))

    inputs = _mode(saw_sky, meter.is_fresh)
    label = FALLBACK_LABEL if prediction.is_fallback else model.label
    blends = {} if prediction.is_fallback else model.bundle.manifest.calibration
    index, making = learner.blend(history, prediction, blends.get(inputs, EVEN_BLEND), inputs, label)
    evidence = safeguards.evidence_min(history.index)
    index = safeguards.widen_for_few_readings(index, history.index, evidence, meter.averaged_min)

    level = float(past[latest]) if meter.is_fresh else None  # the index now, as far as it is measured
    if (bounds := _telling_bounds(meter, latest, clear_sky[:PAST_MIN], plant)) is not None:
        bound, bounded = float(bounds[last_known(bounds)]), np.fmax(past, bounds)
        from_bounds = model.predict(replace(history, skies=(), index=bounded), futures, rng).expert
        from_bounds = safeguards.widen_for_few_readings(
            from_bounds, bounded, safeguards.evidence_min(bounded), 0
        )
        index = safeguards.raise_to_bound(index, from_bounds, bound, level is None or level < bound, saw_sky)
        level = None if level is None or level < bound else level

    ahead = clear_sky[NOW + 1 :]
    power = plant.to_power(np.minimum(index, MAX_INDEX), ahead[:, None])
    present = None
    if level is not None:
        held_on = plant.to_power(level, clear_sky[NOW:])
        present = float(held_on[0]) * meter.availability
        # Whatever a model expects, the plant may go on giving no more than it does.
        safeguards.cover(power, safeguards.SAFE_LEVEL, held_on[1:])
    if meter.doubtful is not None and meter.availability > 0:
        is_dim = clear_sky[NOW] < LOW_LIGHT * plant.rating  # nothing is what a healthy plant gives at dawn
        share = safeguards.SAFE_LEVEL if is_dim else safeguards.DOUBTFUL_LEVEL
        safeguards.cover(power, share, meter.doubtful / meter.availability)
    learner.keep(history, power, making)

    sees_outage = meter.availability == 0 and Flag.METER_STALE not in meter.flags
    is_short = 0 < evidence < safeguards.enough_evidence_min(meter.fresh_min)
    return Outcome(
        power=power * meter.availability,
        present=0.0 if sees_outage else present,
        mode=_mode(saw_sky, meter.is_fresh or sees_outage or bounds is not None),
        label=label,
        flags=frozenset([Flag.SHORT_HISTORY] if is_short else []),
        prediction=prediction,
    )


def _telling_bounds(meter: MeterView, latest: int, clear_sky: np.ndarray, plant: Plant) -> np.ndarray | None:
    """Return the indices [PAST_MIN] that the sky allowed at least, if such a bound is the latest news."""
    last = last_known(meter.at_least)
    if last <= latest or last < NOW - meter.fresh_min:
        return None
    bounds = plant.to_index(meter.at_least, clear_sky)
    bounds[bounds < safeguards.TELLING_BOUND] = np.nan
    return None if np.isnan(bounds[last]) else bounds


def _mode(camera: bool, meter: bool) -> Mode:
    if camera:
        return "camera+meter" if meter else "camera"
    return "meter" if meter else "climatology"
