"""The default model's steps in order: see and move for each frame, sample and shade for each forecast."""

from functools import partial

import numpy as np

from sunahead.backends.interface import Backend, BackendError
from sunahead.bundles.manifest import Sampling
from sunahead.metrics import interpolation_matrix
from sunahead.sampling.expert import history_inputs
from sunahead.sampling.fields.futures import ROWS, Draw, Fields, draw_futures
from sunahead.sampling.fields.pictures import map_shade, paint_skies
from sunahead.sampling.fields.power import (
    KNOTS_MIN,
    future_inputs,
    power_paths,
    shade_plant,
    trust_numbers,
)
from sunahead.sampling.fields.shade import compare_with_meter
from sunahead.sampling.fields.track import Clouds, context_inputs, follow
from sunahead.sampling.history import AHEAD_MIN, Futures, History

# Beyond a quarter of an hour a cloud's arrival is not known to the minute, so fewer minutes are sampled.
SAMPLED_MIN = np.array([*range(16), 17, 20, 22, 24, 27, 30, 33, 37, 41, 45, 49, 53, 57, 60])
_TO_EVERY_MINUTE = interpolation_matrix(SAMPLED_MIN, np.arange(1, AHEAD_MIN + 1))


class FieldSampler:
    def __init__(self, sampling: Sampling, backend: Backend) -> None:
        self._backend = backend
        self._clouds: Clouds | None = None

    def sample(self, history: History, futures: int, rng: np.random.Generator) -> Futures:
        backend = self._backend
        clouds = self._clouds = follow(self._clouds, history.skies, self._see, history.footprint_m)
        inputs, age_min = context_inputs(clouds), (history.issued_s - clouds.view.sky.time_s) / 60
        agreement = compare_with_meter(
            clouds.shadows, clouds.motion.mean_flow, history.issued_s, history.index
        )

        # Fewer futures than a graph takes at once would cost the same and say less.
        draw = draw_futures(max(futures, ROWS), agreement.chances, rng)
        fields = Fields(backend, inputs, age_min)
        shaded = shade_plant(fields, history, SAMPLED_MIN, draw)

        seen = future_inputs(shaded[:, np.searchsorted(SAMPLED_MIN, KNOTS_MIN)])
        seen["trust"] = trust_numbers(inputs["motion"], agreement, history, age_min)
        meter = history_inputs(history)
        given = meter | {name: array[None] for name, array in seen.items()}
        given["expert"] = backend.run("expert", meter)["quantiles"]
        quantiles = np.sort(backend.fetch(backend.run("power", given)["quantiles"])[0])
        shown = Draw(draw.noise[:futures], draw.heights_m[:futures])
        return Futures(
            paths=power_paths(quantiles, shaded[:futures, :, 0] @ _TO_EVERY_MINUTE, rng),
            quantiles=quantiles,
            pictures=partial(paint_skies, fields, clouds, history, shown),
            shade=partial(map_shade, fields, history, draw),
        )

    def _see(self, features: np.ndarray) -> np.ndarray:
        seen = self._backend.fetch(self._backend.run("see", {"features": features[None]})["seen"])[0]
        if not np.isfinite(seen).all():  # it would be carried into every later forecast
            raise BackendError("The model's graph 'see' gave NaN or infinity.")
        return seen
