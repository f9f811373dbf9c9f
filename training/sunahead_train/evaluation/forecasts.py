"""Driving the device's Forecaster through a day of a data set."""

from collections.abc import Iterator

import numpy as np

from sunahead import metrics
from sunahead.config.forecast import ForecastSettings
from sunahead.forecasting.blend import path_quantiles
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.message import Forecast
from sunahead.observations import to_datetime
from sunahead.progress import track
from sunahead.sampling.frames.sampler import FrameFutures
from sunahead.sampling.history import LEVELS, Futures
from sunahead_train.data.day import Day
from sunahead_train.evaluation.cases import without_spread
from sunahead_train.evaluation.settings import Contender, Settings


def forecasts(
    day: Day, rows: np.ndarray, contender: Contender, settings: Settings, meter: bool = True
) -> Iterator[tuple[int, Forecaster, Forecast]]:
    """A new Forecaster each day keeps the days independent, as the bootstrap assumes."""
    wanted = ForecastSettings(futures=settings.futures, quantiles=tuple(LEVELS), blocks_min=())
    forecaster = Forecaster(
        day.site.model_copy(update={"forecast": wanted}), contender.model, seed=settings.seed
    )
    for number in range(len(day.frames)) if contender.sees_frames else ():
        forecaster.add_sky(day.sky(number))
    for reading in day.meter().readings() if meter else ():
        forecaster.add_reading(reading)
    for row in track(rows, contender.name):
        yield row, forecaster, forecaster.forecast(to_datetime(day.times_s[row]))


def published(forecast: Forecast) -> np.ndarray:
    """Return [minutes, STATED]."""
    return np.array([[horizon.mean, *horizon.quantiles] for horizon in forecast.horizons])


def ramp_rows(forecast: Forecast) -> list[tuple[float, ...]]:
    """Return rows like `Forecasts.ramps`."""
    issued_s = forecast.issued_at.timestamp()
    return [
        (issued_s, r.within_minutes, r.threshold, r.down_probability, r.up_probability)
        for r in forecast.ramps
    ]


def unblended(forecaster: Forecaster, forecast: Forecast, futures: Futures) -> dict[str, np.ndarray]:
    """Return the networks' own steps [reach, STATED], by the name of their row."""
    index = futures.quantiles if futures.quantiles is not None else path_quantiles(np.asarray(futures.paths))
    power = as_power(forecaster, forecast, index.T).T
    mean = (power @ metrics.interpolation_matrix(LEVELS, metrics.CRPS_LEVELS)).mean(1)
    steps = {"alone": np.column_stack([mean, power])}
    if isinstance(futures, FrameFutures) and futures.point is not None:
        steps["point"] = without_spread(as_power(forecaster, forecast, futures.point))
    return steps


def as_power(forecaster: Forecaster, forecast: Forecast, index: np.ndarray) -> np.ndarray:
    """Return the power for clear-sky indices [..., reach]."""
    clear_sky = [horizon.clear_sky for horizon in forecast.horizons[: index.shape[-1]]]
    return forecaster.plant.to_power(index, clear_sky)
