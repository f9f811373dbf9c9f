"""The default model's sampler: encode the history once, then carry noise to futures in a few steps."""

from functools import partial

import numpy as np
from pydantic import Field

from sunahead.backends.interface import Backend
from sunahead.bundles.manifest import Record, Sampling
from sunahead.sampling.expert import history_inputs
from sunahead.sampling.first_release.painting import paint_futures
from sunahead.sampling.first_release.sun_views import SKY_LEADS_MIN, sun_view, view_inputs
from sunahead.sampling.history import Futures, History, Pictures


class FlowSettings(Record):
    steps: int = Field(ge=1, le=1000)
    latent_size: int = Field(ge=1, le=65536)


class FlowSampler:
    def __init__(self, sampling: Sampling, backend: Backend) -> None:
        self._settings = FlowSettings.model_validate(sampling.settings)
        self._batch, self._backend = sampling.batch, backend

    def sample(self, history: History, futures: int, rng: np.random.Generator) -> Futures:
        backend, steps = self._backend, self._settings.steps
        meter = history_inputs(history)
        views = {name: value[None] for name, value in view_inputs(history).items()}
        context = backend.run(
            "context", {**meter, **views, "expert": backend.run("expert", meter)["quantiles"]}
        )
        paths, latents = [], []
        for noise in draw_noise(rng, futures, self._batch, self._settings.latent_size):
            latent = noise[None]
            for step in range(steps):
                times = np.array([[[step / steps, 1 / steps]]], np.float32)
                latent = backend.run("step", {**context, "latent": latent, "times": times})["next"]
            paths.append(
                backend.fetch(backend.run("power", {**meter, **context, "latent": latent})["paths"])[0]
            )
            latents.append(backend.fetch(latent)[0])
        return Futures(
            paths=np.concatenate(paths)[:futures],
            quantiles=np.sort(backend.fetch(context["quantiles"])[0]),
            pictures=partial(
                self._pictures, history, np.concatenate(latents)[:futures], backend.fetch(context["sky"])
            ),
        )

    def _pictures(self, history: History, latents: np.ndarray, sky: np.ndarray, count: int) -> Pictures:
        backend = self._backend
        decoded = [
            backend.fetch(backend.run("decode", {"future": latent[None, None], "sky": sky})["pictures"])
            for latent in latents[:count]
        ]
        return Pictures(SKY_LEADS_MIN, paint_futures(history, sun_view(history.skies), np.array(decoded)))


def draw_noise(rng: np.random.Generator, futures: int, batch: int, size: int) -> np.ndarray:
    """Return [batches, batch, size] in opposite pairs, which steadies the quantiles of few futures."""
    batches = -(-futures // batch)
    half = rng.standard_normal((-(-batches * batch // 2), 1, size), np.float32)
    return np.concatenate([half, -half], 1).reshape(-1, size)[: batches * batch].reshape(batches, batch, size)
