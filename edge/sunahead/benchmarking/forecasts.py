"""Timing whole forecasts, from a JPEG in to the message out, under a simulated broken sky."""

import time
from collections.abc import Mapping
from datetime import datetime, timedelta, timezone
from functools import cache
from typing import Any

import cv2
import numpy as np

from sunahead.backends.interface import Backend, BackendError, Tensor
from sunahead.benchmarking.stopwatch import Stopwatch, summarise
from sunahead.bundles.bundle import Bundle
from sunahead.config.forecast import ForecastSettings
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.model import Model
from sunahead.imaging.decode import decode_image
from sunahead.imaging.rectify import height_needed_px
from sunahead.observations import Frame
from sunahead.progress import track
from sunahead.sampling.history import PAST_MIN, SKY_HISTORY_MIN, Futures, History, Sampler
from sunahead.sampling.registry import make_sampler
from sunahead.simulator.site import SimulatedSite, demo_site

START = datetime(2025, 6, 21, 8, 0, tzinfo=timezone.utc)  # with eleven hours of daylight left
FRAME_PX = 1024
SMALL_FRAME_PX = 256  # for frames that are not timed, so that keeping them adds little to the peak memory
WARM_UP_RUNS = 1
PATIENCE_S, FEWEST_RUNS = 20, 3  # a slow model gets fewer runs than were asked for


@cache
def simulated_site() -> SimulatedSite:
    return SimulatedSite(demo_site(), seed=0, sky="broken")


@cache
def simulated_jpeg(at: datetime, size_px: int) -> bytes:
    picture = cv2.resize(
        simulated_site().frame(at).images[0], (size_px, size_px), interpolation=cv2.INTER_CUBIC
    )
    return cv2.imencode(".jpg", picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 90])[1].tobytes()


def time_forecasts(
    bundle: Bundle, backend: Backend, futures: int, runs: int, sampler: Sampler | None = None
) -> dict[str, Any]:
    """Return the timings of one forecast a minute, each with a new frame and a full history behind it."""
    watch, site = Stopwatch(), demo_site().model_copy(update={"forecast": ForecastSettings(futures=futures)})
    timed = _TimedBackend(backend, watch)
    sampler = _TimedSampler(sampler or make_sampler(bundle.manifest.sampling, timed), watch)
    forecaster, height_px = Forecaster(site, Model(bundle, timed, sampler)), height_needed_px(site)
    for minutes in range(-PAST_MIN, 0):
        at = START + timedelta(minutes=minutes)
        forecaster.add_reading(simulated_site().reading(at))
        if minutes > -SKY_HISTORY_MIN:
            forecaster.add_frame(Frame(at, (decode_image(simulated_jpeg(at, SMALL_FRAME_PX)),)))

    deadline_s = time.monotonic() + PATIENCE_S
    for minutes in track(range(WARM_UP_RUNS + runs), f"Timing {futures} futures"):
        at = START + timedelta(minutes=minutes)
        jpeg, reading = simulated_jpeg(at, FRAME_PX), simulated_site().reading(at)
        watch.new_lap()
        with watch.stage("decode the frame"):
            frame = Frame(at, (decode_image(jpeg, height_px),))
        with watch.stage("rectify"):
            forecaster.add_frame(frame)
        with watch.stage("checks, learning, blend, ramps"):
            forecaster.add_reading(reading)
            forecast = forecaster.forecast(at)
        with watch.stage("message"):
            forecast.to_json()
        if forecast.mode != "camera+meter":  # it would look fast for having done less
            raise BackendError(
                f"The model did not run, so there is nothing to time. {forecaster.model_error}"
            )
        if time.monotonic() > deadline_s and len(watch.laps) >= WARM_UP_RUNS + FEWEST_RUNS:
            break
    laps = watch.laps[WARM_UP_RUNS:]
    return {
        "futures": futures,
        "first_ms": round(1000 * sum(watch.laps[0].values()), 3),
        "total": summarise([sum(lap.values()) for lap in laps]),
        "stages": {name: summarise([lap[name] for lap in laps]) for name in list(laps[0])},
    }


class _TimedBackend:
    def __init__(self, backend: Backend, watch: Stopwatch) -> None:
        self.name, self._backend, self._watch, self._stage = backend.name, backend, watch, ""

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        self._stage = f"graph {graph}"
        with self._watch.stage(self._stage):
            return self._backend.run(graph, inputs)

    def fetch(self, tensor: Tensor) -> np.ndarray:
        # A GPU runs graphs in the background, so the wait is booked to the one that was started last.
        with self._watch.stage(self._stage):
            return self._backend.fetch(tensor)

    def close(self) -> None:
        self._backend.close()


class _TimedSampler:
    def __init__(self, sampler: Sampler, watch: Stopwatch) -> None:
        self._sampler, self._watch = sampler, watch

    def sample(self, history: History, futures: int, rng: np.random.Generator) -> Futures:
        with self._watch.stage("sampler, outside its graphs"):
            return self._sampler.sample(history, futures, rng)
