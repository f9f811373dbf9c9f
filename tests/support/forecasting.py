"""A model small enough to reason about, and inputs for it, for tests of what surrounds a model."""

import json
from datetime import datetime, timedelta, timezone
from functools import cache
from pathlib import Path

import jsonschema
import numpy as np
from scipy.special import ndtri

from sunahead.bundles.bundle import Bundle
from sunahead.bundles.manifest import Manifest, Sampling
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.model import Model
from sunahead.imaging.grid import GRID_DIRECTIONS, Sky
from sunahead.observations import Reading
from sunahead.sampling.history import AHEAD_MIN, LEVELS, Futures
from sunahead.simulator.site import demo_site
from sunahead.solar.sun import sun_direction

MORNING = datetime(2025, 5, 20, 10, 0, tzinfo=timezone.utc)  # at the demo site
_GROWTH = np.sqrt(np.arange(1, AHEAD_MIN + 1))[:, None]


def minute(number):
    return MORNING + timedelta(minutes=number)


class PersistenceBackend:
    """An expert that holds the latest index, with a spread that grows with the lead."""

    name = "persistence"

    def run(self, graph, inputs):
        spread = 0.02 if inputs["known"].any() else 0.06
        return {"quantiles": (inputs["latest"] + spread * _GROWTH * ndtri(LEVELS))[None]}

    def fetch(self, tensor):
        return tensor

    def close(self):
        pass


class RandomWalks:
    """Paths that start from the mean brightness of the skies, so that every frame it is given matters."""

    def __init__(self, reach_min):
        self.reach_min = reach_min

    def sample(self, history, futures, rng):
        start = np.mean([sky.rgb[::8, ::8].mean() for sky in history.skies]) / 150
        return Futures(paths=start + rng.normal(0, 0.03, (futures, self.reach_min)).cumsum(axis=1))


def toy_model(reach_min=AHEAD_MIN, name="toy"):
    sampling = Sampling(sampler="diffusion", inputs="sun-views", reach_min=reach_min, batch=32)
    manifest = Manifest(name=name, version=1, sampling=sampling, calibration={})
    return Model(Bundle(manifest, {}), PersistenceBackend(), RandomWalks(reach_min))


def site_with(site=None, **forecast_settings):
    site = site or demo_site()
    return site.model_copy(update={"forecast": type(site.forecast)(**forecast_settings)})


def toy_forecaster(seed=0, **forecast_settings):
    return Forecaster(site_with(**forecast_settings), toy_model(), seed=seed)


def noise_sky(time, seed=0):
    """A different speckled picture for each time and seed."""
    rng = np.random.default_rng([seed, round(time.timestamp())])
    visible = GRID_DIRECTIONS[..., 2] > 0.1
    rgb = rng.integers(100, 180, (*visible.shape, 3), np.uint8) * visible[..., None]
    return Sky(time.timestamp(), rgb, visible, sun_direction(demo_site().site, time.timestamp()))


def wavy_reading(time):
    return Reading(time, 250 + 80 * np.sin(time.timestamp() / 200))


def run(forecaster, minutes, camera=True, meter=wavy_reading):
    """Feed each of the minutes after MORNING and ask for its forecast. Return the forecasts."""
    forecasts = []
    for time in map(minute, minutes):
        if camera:
            forecaster.add_sky(noise_sky(time))
        if meter:
            forecaster.add_reading(meter(time))
        forecasts.append(forecaster.forecast(time))
    return forecasts


def faults(forecast):
    """Its flags, but for the one that every forecaster raises in its first minutes."""
    return tuple(flag for flag in forecast.flags if flag != "short_history")


@cache
def _validator():
    schema = json.loads((Path(__file__).parents[2] / "docs" / "forecast.schema.json").read_text())
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def check_message(message, limit):
    """Assert that a parsed forecast matches the published schema and the promises it cannot express."""
    _validator().validate(message)
    quantiles = np.array([horizon["quantiles"] for horizon in message["horizons"]])
    assert quantiles.shape[1] == len(message["quantile_levels"])
    assert np.isfinite(quantiles).all()
    assert (np.diff(quantiles) >= 0).all()
    assert quantiles.max() <= limit
