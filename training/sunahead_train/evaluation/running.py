"""Driving the device's Forecaster through a day of a data set, once for each contender."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sunahead import metrics
from sunahead.config.forecast import ForecastSettings
from sunahead.forecasting.blend import path_quantiles
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.message import Forecast
from sunahead.forecasting.model import Model
from sunahead.observations import to_datetime
from sunahead.progress import track
from sunahead.sampling.history import LEVELS, Pictures
from sunahead.scoring.cases import Truth
from sunahead_train.data.day import MAX_ZENITH_DEG, Day
from sunahead_train.evaluation.frame_scores import Similarity, frame_scores

EXPERT, PERSISTENCE = "history expert", "smart persistence"
PICTURED_FUTURES = 3
NEAR_S = 60  # a true frame, or a predicted one, stands for a horizon this close to it
EXAMPLE_LEAD_MIN = 15


@dataclass(frozen=True, eq=False)
class Contender:
    name: str
    model: Model
    sees_frames: bool = True


@dataclass(frozen=True)
class Settings:
    horizons_min: tuple[int, ...] = (1, 5, 15, 30, 60)
    every_min: int = 5
    futures: int = 32
    seed: int = 0
    vgg: Similarity | None = None
    alone: bool = False  # also score each model's camera networks without the blend


@dataclass(frozen=True, eq=False)
class Example:
    """One contender's forecast at the day's hardest case."""

    contender: str
    day: Day
    row: int
    forecast: Forecast
    paths: np.ndarray | None  # [futures, reach] in the plant's unit
    pictures: Pictures | None


@dataclass
class DayResult:
    cases: pd.DataFrame  # a row for each contender, issue time and horizon
    frames: pd.DataFrame  # the same, where there is a picture to score
    difficulty: float  # smart persistence's mean error, over the rating
    examples: list[Example]
    blind: Counter[str]  # by contender, the forecasts made without the camera although there were frames
    faults: dict[str, str]  # by contender, the latest failure of its model


def evaluate_day(day: Day, contenders: Sequence[Contender], settings: Settings) -> DayResult | None:
    """Return the scores of every contender on the same cases, or None if the day has none."""
    rows = day.cases(camera=bool(len(day.frames)))
    rows = rows[day.times_s[rows] % (60 * settings.every_min) == 0]
    if not rows.size:
        return None
    truth, issued_s = Truth(day.site, day.meter(), MAX_ZENITH_DEG), day.times_s[rows]
    # Indexed by place in `rows`.
    cases = pd.concat([truth.pair(issued_s, minutes) for minutes in settings.horizons_min])
    if cases.empty:
        return None
    about = {"site": day.site.site.name, "day": day.date, "sky": day.weather()}
    misses = (cases.reference - cases.truth).abs().to_numpy()
    from_lead = np.abs(cases.minutes.to_numpy() - EXAMPLE_LEAD_MIN)
    hardest = rows[cases.index[np.lexsort((-misses, from_lead))[0]]]

    tables = [_scored(cases, PERSISTENCE, np.tile(cases.reference.to_numpy()[:, None], 1 + len(LEVELS)))]
    frames: list[dict[str, object]] = []
    examples, blind, faults = [], Counter[str](), {}
    for row in rows if len(day.frames) else ():
        latest = day.history(row).skies[-1].rgb[None]
        frames += _frame_rows(PERSISTENCE, day, row, dict.fromkeys(settings.horizons_min, latest), settings)
    for contender in contenders:
        steps, own_steps = [], []
        for row, forecaster, forecast in _forecasts(day, rows, contender, settings):
            steps.append([[horizon.mean, *horizon.quantiles] for horizon in forecast.horizons])
            futures = forecaster.latest.futures if forecaster.latest else None
            if settings.alone:
                own_steps.append(_unblended(steps[-1], forecaster, forecast))
            pictures = futures.pictures(PICTURED_FUTURES) if futures and futures.pictures else None
            if pictures:
                frames += _frame_rows(contender.name, day, row, _by_horizon(pictures, settings), settings)
            blind[contender.name] += contender.sees_frames and len(day.frames) > 0 and futures is None
            if forecaster.model_error:
                faults[contender.name] = forecaster.model_error
            if row == hardest:
                paths = futures.paths if futures else None
                if paths is not None:
                    clear_sky = [horizon.clear_sky for horizon in forecast.horizons[: paths.shape[1]]]
                    paths = forecaster.plant.to_power(paths, clear_sky)
                examples.append(Example(contender.name, day, row, forecast, paths, pictures))
        tables.append(_scored(cases, contender.name, np.array(steps)[cases.index, cases.minutes - 1]))
        if settings.alone and contender.sees_frames and len(day.frames):
            within = cases[cases.minutes <= contender.model.bundle.manifest.sampling.reach_min]
            stated = np.array(own_steps)[within.index, within.minutes - 1]
            tables.append(_scored(within, f"{contender.name} alone", stated))
    scores = (pd.concat(tables).assign(**about), pd.DataFrame(frames).assign(**about))
    return DayResult(*scores, misses.mean() / truth.plant.rating, examples, blind, faults)


def true_frame(day: Day, time_s: float, within_s: float) -> np.ndarray | None:
    gaps_s = np.abs(day.frame_times_s - time_s)
    return day.frames[gaps_s.argmin()] if gaps_s.size and gaps_s.min() <= within_s else None


def _forecasts(
    day: Day, rows: np.ndarray, contender: Contender, settings: Settings
) -> Iterator[tuple[int, Forecaster, Forecast]]:
    """A new Forecaster each day keeps the days independent, as the bootstrap assumes."""
    wanted = ForecastSettings(futures=settings.futures, quantiles=tuple(LEVELS))
    forecaster = Forecaster(
        day.site.model_copy(update={"forecast": wanted}), contender.model, seed=settings.seed
    )
    for number in range(len(day.frames)) if contender.sees_frames else ():
        forecaster.add_sky(day.sky(number))
    for reading in day.meter().readings():
        forecaster.add_reading(reading)
    for row in track(rows, contender.name):
        yield row, forecaster, forecaster.forecast(to_datetime(day.times_s[row]))


def _unblended(published: list[list[float]], forecaster: Forecaster, forecast: Forecast) -> np.ndarray:
    """Return the published steps with the networks' own in their place, as far as there are any."""
    steps = np.array(published)
    if futures := forecaster.latest.futures if forecaster.latest else None:
        index = (
            futures.quantiles if futures.quantiles is not None else path_quantiles(np.asarray(futures.paths))
        )
        clear_sky = [[horizon.clear_sky] for horizon in forecast.horizons[: len(index)]]
        power = forecaster.plant.to_power(index, clear_sky)
        mean = (power @ metrics.interpolation_matrix(LEVELS, metrics.CRPS_LEVELS)).mean(1)
        steps[: len(index)] = np.column_stack([mean, power])
    return steps


def _scored(cases: pd.DataFrame, name: str, stated: np.ndarray) -> pd.DataFrame:
    """`stated` holds each case's mean and then its quantiles."""
    truth, mean, quantiles = cases.truth.to_numpy(), stated[:, 0], stated[:, 1:]
    return cases[["issued_s", "minutes"]].assign(
        model=name,
        crps=metrics.crps(LEVELS, quantiles, truth),
        winkler90=metrics.winkler(LEVELS, quantiles, truth),
        coverage90=metrics.covered(LEVELS, quantiles, truth),
        squared_error=(mean - truth) ** 2,
        mae=np.abs(metrics.interval(LEVELS, quantiles, 0)[0] - truth),
    )


def _by_horizon(pictures: Pictures, settings: Settings) -> dict[int, np.ndarray]:
    gaps_min = {
        minutes: np.abs(np.subtract(pictures.leads_min, minutes)) for minutes in settings.horizons_min
    }
    return {m: pictures.rgb[:, gaps.argmin()] for m, gaps in gaps_min.items() if 60 * gaps.min() <= NEAR_S}


def _frame_rows(
    name: str, day: Day, row: int, pictures: dict[int, np.ndarray], settings: Settings
) -> Iterator[dict[str, object]]:
    for minutes, predicted in pictures.items():
        # A frame that the models have seen is never the truth.
        came = true_frame(day, day.times_s[row] + 60 * minutes, min(NEAR_S, 60 * minutes - 1))
        if came is not None:
            yield {
                "model": name,
                "minutes": minutes,
                **frame_scores(predicted, came, day.visible, settings.vgg),
            }
