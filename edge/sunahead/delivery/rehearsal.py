"""Judging a GPU's engines by their forecasts: the same simulated half hour, there and on the CPU."""

from contextlib import closing
from datetime import datetime, timedelta, timezone
from functools import cache

import numpy as np

from sunahead.backends.interface import Backend, BackendError
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.bundles.bundle import Bundle
from sunahead.bundles.manifest import Precision
from sunahead.config.forecast import ForecastSettings
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.model import Model
from sunahead.observations import Frame, Reading
from sunahead.simulator.site import SimulatedSite, demo_site

# The mean shift of a forecast's quantiles, as a share of clear-sky power. It is about a tenth of a cloudy
# day's CRPS, and several times what INT8 rounding does.
TOLERANCE = 0.01
SITE = demo_site().model_copy(update={"forecast": ForecastSettings.model_validate({"futures": 8})})
START = datetime(2026, 6, 21, 11, 0, tzinfo=timezone.utc)
READING_MINUTES, FRAME_MINUTES = range(-15, 13), range(2, 23, 2)
ISSUE_MINUTES = (0, 12, 22)  # with the meter alone, with both, and with the camera alone


def check_forecasts(bundle: Bundle, precision: Precision, backend: Backend) -> float:
    """Return how far the back end's forecasts are from the CPU's. Raises BackendError if too far."""
    found = _forecasts(Model(bundle, backend))
    with closing(OnnxRuntimeBackend(bundle.graphs_at(precision))) as cpu:
        expected, tolerance = _forecasts(Model(bundle, cpu)), TOLERANCE
        if bundle.manifest.sampling.sampler == "transformer":
            # One token drawn differently leads to another future, so allow for what another seed does.
            tolerance += _shift(_forecasts(Model(bundle, cpu), seed=1), expected)
    if not (shift := _shift(found, expected)) <= tolerance:
        raise BackendError(
            f"On {backend.name}, forecasts are off by {shift:.1%} of clear-sky power; "
            f"they must be within {tolerance:.1%} of the CPU's."
        )
    return shift


def _forecasts(model: Model, seed: int = 0) -> np.ndarray:
    """Return quantiles over clear-sky power, as [forecasts, horizons within the model's reach, levels]."""
    forecaster, (frames, readings) = Forecaster(SITE, model, seed=seed), _inputs()
    for frame in frames:
        forecaster.add_frame(frame)
    for reading in readings:
        forecaster.add_reading(reading)
    indices = []
    for minute in ISSUE_MINUTES:
        horizons = forecaster.forecast(_at(minute)).horizons[: model.bundle.manifest.sampling.reach_min]
        if forecaster.model_error:
            raise BackendError(f"On {model.backend.name}, a forecast fails: {forecaster.model_error}")
        indices.append([np.divide(horizon.quantiles, horizon.clear_sky) for horizon in horizons])
    return np.array(indices)


def _shift(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(found - expected).mean(axis=(1, 2)).max())


@cache
def _inputs() -> tuple[list[Frame], list[Reading]]:
    world = SimulatedSite(SITE, 1, "broken", size_px=96)
    frames = [world.frame(_at(minute)) for minute in FRAME_MINUTES]
    return frames, [world.reading(_at(minute)) for minute in READING_MINUTES]


def _at(minute: int) -> datetime:
    return START + timedelta(minutes=minute)
