"""A bundle that is ready to run, and what it says about one history."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sunahead.backends import open_backend
from sunahead.backends.interface import Backend, BackendError
from sunahead.bundles.bundle import DEFAULT_BUNDLE, Bundle, read_bundle
from sunahead.config.site import Site
from sunahead.forecasting.blend import path_quantiles
from sunahead.forecasting.fallback import fallback_quantiles
from sunahead.sampling.expert import expert_quantiles
from sunahead.sampling.history import AHEAD_MIN, LEVELS, Futures, History, Sampler
from sunahead.sampling.registry import make_sampler


@dataclass(frozen=True, eq=False)
class Prediction:
    """The sources of a blend, as clear-sky indices [minutes, LEVELS]."""

    expert: np.ndarray
    futures: Futures | None = None
    generator: np.ndarray | None = None  # the quantiles of `futures.paths`
    error: str | None = None  # why a source is missing
    is_fallback: bool = False  # `expert` owes nothing to the model

    @property
    def direct(self) -> np.ndarray | None:
        return None if self.futures is None else self.futures.quantiles


class Model:
    def __init__(self, bundle: Bundle, backend: Backend, sampler: Sampler | None = None) -> None:
        self.bundle, self.backend = bundle, backend
        self.sampler = sampler or make_sampler(bundle.manifest.sampling, backend)

    @classmethod
    def open(cls, path: Path | str | None, site: Site) -> "Model":
        """Load the bundle at `path`, or else the site file's, or else the default one."""
        bundle = read_bundle(path or site.forecast.model or DEFAULT_BUNDLE)
        return cls(bundle, open_backend(bundle, site))

    @property
    def label(self) -> str:
        return self.bundle.manifest.label

    def predict(self, history: History, futures: int, rng: np.random.Generator) -> Prediction:
        """Run the expert, and the sampler if there are skies. A failure costs a source, not the forecast."""
        try:
            expert = expert_quantiles(self.backend, history)
            _check("expert quantiles", expert, (AHEAD_MIN, len(LEVELS)))
        except Exception as error:  # a GPU driver may raise anything
            return Prediction(fallback_quantiles(history.index), error=_describe(error), is_fallback=True)
        if not history.skies:
            return Prediction(expert)
        try:
            sampled = self._sample(history, futures, rng)
            return Prediction(
                expert, sampled, None if sampled.paths is None else path_quantiles(sampled.paths)
            )
        except Exception as error:
            return Prediction(expert, error=_describe(error))

    def _sample(self, history: History, futures: int, rng: np.random.Generator) -> Futures:
        sampled, reach = self.sampler.sample(history, futures, rng), self.bundle.manifest.sampling.reach_min
        if sampled.paths is not None:
            _check("paths", sampled.paths, (len(sampled.paths), reach))
        if sampled.quantiles is not None:
            _check("direct quantiles", sampled.quantiles, (reach, len(LEVELS)))
        return sampled


def _check(name: str, values: np.ndarray, shape: tuple[int, int]) -> None:
    if values.shape != shape:
        raise BackendError(f"The model's {name} have the shape {values.shape}, not {shape}.")
    if not np.isfinite(values).all():
        raise BackendError(f"The model's {name} hold NaN or infinity.")


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, BackendError) else repr(error)
