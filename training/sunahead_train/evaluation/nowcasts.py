"""Power read off a real frame: at horizon 0 the nowcast, and further ahead the true-frame bound."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sunahead.progress import track
from sunahead.sampling.frames.sampler import FrameSampler
from sunahead.sampling.history import LEVELS
from sunahead_train.evaluation.cases import STATED, DayCases
from sunahead_train.evaluation.forecasts import forecasts, published
from sunahead_train.evaluation.settings import Contender, Settings


def regressor_of(contender: Contender) -> FrameSampler | None:
    sampler = contender.model.sampler
    return (
        sampler
        if contender.sees_frames and isinstance(sampler, FrameSampler) and sampler.has_regressor
        else None
    )


def nowcasts(own: DayCases, contender: Contender, settings: Settings) -> np.ndarray:
    """Return [cases, STATED] for `own.now`, from no reading at all.

    A model without a regressor has no output for the present minute, so its next minute stands in.
    """
    if regressor := regressor_of(contender):
        return read_frames(own, own.now, regressor)
    made = forecasts(own.day, own.now.index.to_numpy(), contender, settings, meter=False)
    power = np.array([published(forecast)[0] for _, _, forecast in made])
    index = own.plant.to_index(power, own.clear_sky(own.now.assign(minutes=1))[:, None])
    return own.plant.to_power(index, own.clear_sky(own.now)[:, None])


def read_frames(own: DayCases, cases: pd.DataFrame, regressor: FrameSampler) -> np.ndarray:
    """Return [cases, STATED] from the frame of each case's own minute. The folds are the ensemble."""
    stated, clear_sky = np.empty((len(cases), len(STATED))), own.clear_sky(cases)
    for place, case in enumerate(track(list(cases.itertuples()), "Reading frames")):
        history = own.day.history(case.Index)
        if case.minutes == 0:
            history = replace(history, index=np.full_like(history.index, np.nan))
        index = regressor.read(history, own.day.frames[case.frame], case.minutes)
        power = own.plant.to_power(index, clear_sky[place])
        stated[place] = [power.mean(), *np.quantile(power, LEVELS)]
    return stated
