"""From a history to the quantiles that are published, for an hour in which the sun is up."""

from dataclasses import replace

import numpy as np

from sunahead.bundles.manifest import Mode
from sunahead.config.forecast import ForecastSettings
from sunahead.forecasting import safeguards
from sunahead.forecasting.availability import LOW_LIGHT, NO_OUTPUT
from sunahead.forecasting.blend import EVEN_BLEND
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.learning.learner import Learner
from sunahead.forecasting.meter_checks import MeterView
from sunahead.forecasting.model import Model
from sunahead.forecasting.one_reading import quantiles_after
from sunahead.forecasting.outcome import Outcome
from sunahead.forecasting.ramps import noise_for
from sunahead.forecasting.readings import last_known
from sunahead.sampling.history import NOW, PAST_MIN, History
from sunahead.solar.plant import MAX_INDEX, Plant

FALLBACK_LABEL = "fallback"

_UNUSED_NOISE = np.random.default_rng(0)  # only a sampler draws any, and seeding takes time


def forecast_daylight(
    history: History,
    meter: MeterView,
    plant: Plant,
    model: Model,
    learner: Learner,
    settings: ForecastSettings,
    seed: int,
) -> Outcome:
    clear_sky = history.clear_sky * plant.rating
    rng = noise_for(seed, history.issued_s) if history.skies else _UNUSED_NOISE
    # Unlike the model's own, this index keeps readings that are no longer fresh.
    past = history.index if meter.is_fresh else plant.to_index(meter.available, clear_sky[:PAST_MIN])
    prediction, latest = model.predict(history, settings.futures, rng), last_known(past)
    futures, saw_sky = prediction.futures, prediction.futures is not None
    if latest >= 0 and not (meter.is_fresh or saw_sky) and clear_sky[latest] > LOW_LIGHT * plant.rating:
        prediction = replace(prediction, expert=quantiles_after(past[latest], NOW - latest))

    inputs = _mode(saw_sky, meter.is_fresh)
    label = FALLBACK_LABEL if prediction.is_fallback else model.label
    blends = {} if prediction.is_fallback else model.bundle.manifest.calibration
    index, making = learner.blend(history, prediction, blends.get(inputs, EVEN_BLEND), inputs, label)
    evidence, age_min = safeguards.evidence_min(history.index), NOW - latest + meter.averaged_min // 2
    level = float(past[latest]) if meter.is_fresh else None  # the index now, as far as it is measured
    if level is not None:
        index = index if saw_sky else safeguards.widen_for_age(index, age_min)
        index = safeguards.widen_for_few_readings(index, level, age_min, evidence)
    if (bounds := _telling_bounds(meter, latest, clear_sky[:PAST_MIN], plant)) is not None:
        bound, bounded = float(bounds[last_known(bounds)]), np.fmax(past, bounds)
        from_bounds = model.predict(replace(history, skies=(), index=bounded), settings.futures, rng).expert
        from_bounds = safeguards.widen_for_few_readings(
            from_bounds, bound, 0, safeguards.evidence_min(bounded)
        )
        level = None if level is None or level < bound else level
        index = safeguards.raise_to_bound(index, from_bounds, bound, is_news=level is None, saw_sky=saw_sky)

    power = plant.to_power(np.minimum(index, MAX_INDEX), clear_sky[NOW + 1 :, None])
    present = _cover_meter(power, level, meter, clear_sky, plant)
    learner.keep(history, power, making)

    sees_outage = meter.availability == 0 and Flag.METER_STALE not in meter.flags
    if sees_outage:  # under snow the meter still shows a trickle
        present = meter.doubtful if meter.doubtful and meter.doubtful <= NO_OUTPUT * plant.rating else 0.0
    furthest_min = max(settings.horizons_min + settings.ramp_windows_min) if saw_sky else 0
    causes = {
        Flag.SHORT_HISTORY: 0 < evidence < safeguards.enough_evidence_min(meter.fresh_min),
        Flag.MODEL_FAULT: prediction.error is not None,
        Flag.BEYOND_MODEL_REACH: furthest_min > model.bundle.manifest.sampling.reach_min,
    }
    return Outcome(
        mode=_mode(saw_sky, meter.is_fresh or sees_outage or bounds is not None),
        label=label,
        present=present,
        availability=meter.availability,
        power=power * meter.availability,
        futures=futures,
        flags=frozenset(flag for flag, holds in causes.items() if holds),
        error=prediction.error,
        is_doubtful=meter.doubtful is not None,
    )


def allow_for_early_stamps(outcome: Outcome, reading_age_s: float, plant: Plant) -> Outcome:
    """Add a minute to the lead where a logger stamps its one reading in the first half of each minute.

    The model takes that reading for the minute just ended, though it mostly shows the one before. Learning
    compares minutes in the same way, so it must not see this.
    """
    power = outcome.power
    if power is None or not 30 <= reading_age_s < 60:
        return outcome
    if outcome.futures is None:
        return replace(outcome, power=np.concatenate([power[1:], power[-1:]]))
    # The clouds keep their own time, so only the spread grows.
    return replace(
        outcome, power=safeguards.widen_for_age(power, 1).clip(0, plant.limit * outcome.availability)
    )


def _cover_meter(
    power: np.ndarray, level: float | None, meter: MeterView, clear_sky: np.ndarray, plant: Plant
) -> float | None:
    """Lower the low quantiles in `power` to what the meter says. Return the present power, if it is measured.

    Whatever a model expects, the plant may go on giving no more than it does.
    """
    if meter.doubtful is not None and meter.availability > 0:
        is_dim = clear_sky[NOW] < LOW_LIGHT * plant.rating  # nothing is what a healthy plant gives at dawn
        share = safeguards.SAFE_LEVEL if is_dim else safeguards.DOUBTFUL_LEVEL
        safeguards.cover(power, share, meter.doubtful / meter.availability)
    if level is None:
        return None
    persisting = plant.to_power(level, clear_sky[NOW:])
    safeguards.cover(power, safeguards.SAFE_LEVEL, persisting[1:])
    return float(persisting[0]) * meter.availability


def _telling_bounds(meter: MeterView, latest: int, clear_sky: np.ndarray, plant: Plant) -> np.ndarray | None:
    """Return the indices [PAST_MIN] that the sky allowed at least, if such a bound is the latest news."""
    last = last_known(meter.at_least)
    if last <= latest or last < NOW - meter.fresh_min:
        return None
    bounds = plant.to_index(meter.at_least, clear_sky)
    bounds[bounds < safeguards.TELLING_BOUND] = np.nan
    if np.isnan(bounds[last]):
        return None
    # A set point that moves is no cloud. Taken for one, it would keep a controller that follows it down.
    held = latest + 1 + (~np.isnan(bounds[latest + 1 :])).nonzero()[0]
    if last - held[0] >= safeguards.CLOUDLESS_MIN:
        bounds[held] = bounds[last]
    return bounds


def _mode(camera: bool, meter: bool) -> Mode:
    if camera:
        return "camera+meter" if meter else "camera"
    return "meter" if meter else "climatology"
