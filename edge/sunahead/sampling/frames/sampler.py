"""What the three samplers share: future frames to power, and power at a few leads to every minute."""

from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from sunahead.backends.interface import Backend, BackendError, Tensor
from sunahead.bundles.manifest import Sampling
from sunahead.sampling.frames.inputs import (
    Arrays,
    frame_inputs,
    regressor_inputs,
    to_rgb,
    value_per_index,
    visible_mask,
)
from sunahead.sampling.frames.mixture import mixture_quantiles
from sunahead.sampling.frames.settings import FrameSettings
from sunahead.sampling.history import NOW, Futures, History, Pictures
from sunahead.solar.plant import MAX_INDEX

S = TypeVar("S", bound=FrameSettings)


@dataclass(frozen=True, eq=False)
class Members:
    """Point forecasts: every future as read by every network of the k-fold ensemble."""

    values: np.ndarray  # [futures, folds, leads] in the networks' own quantity
    rgb: np.ndarray | None = None  # [futures, leads, height, width, 3]
    contribution: np.ndarray | None = None  # [futures, leads, height, width]

    def pictures(self, leads_min: tuple[int, ...], count: int) -> Pictures:
        assert self.rgb is not None
        maps = None if self.contribution is None else self.contribution[:count]
        return Pictures(leads_min, self.rgb[:count], maps)


class FrameSampler(Generic[S]):
    """A subclass says how one batch of future frames is drawn."""

    settings_type: type[S]
    stochastic = True

    def __init__(self, sampling: Sampling, backend: Backend) -> None:
        self.backend, self.batch = backend, sampling.batch
        self.settings = self.settings_type.model_validate(sampling.settings)
        self.leads_min = np.array(self.settings.layout.leads_min)
        # Linear between leads, and level before the first: [reach, leads].
        minutes = np.arange(1, sampling.reach_min + 1)
        self._to_minutes = np.array(
            [np.interp(minutes, self.leads_min, one) for one in np.eye(len(self.leads_min))]
        ).T

    def draw(self, context: dict[str, Tensor], rng: np.random.Generator) -> Tensor:
        """Return future frames [batch, leads, 3, height, width], still on the device."""
        raise NotImplementedError

    def context(self, inputs: Arrays) -> dict[str, Tensor]:
        """Return the past frames, and all that is computed from them once for every future."""
        return inputs | self.backend.run("context", inputs)

    def sample(self, history: History, futures: int, rng: np.random.Generator) -> Futures:
        members = self.members(history, futures, rng)
        index = self.to_index(history, members)
        quantiles = mixture_quantiles(self.settings.mixture, index.reshape(-1, len(self.leads_min)))
        # The folds take turns, so that the paths carry the regressor's doubt as well as the sky's.
        number = np.arange(len(index))
        paths = index[number, number % index.shape[1]] @ self._to_minutes.T
        pictures = None if members.rgb is None else partial(members.pictures, self.settings.layout.leads_min)
        return Futures(paths if self.stochastic else None, self._to_minutes @ quantiles, pictures)

    def to_index(self, history: History, members: Members) -> np.ndarray:
        """Return the members as clear-sky indices."""
        if not np.isfinite(members.values).all():
            raise BackendError("The model gave NaN or infinity. Export it at a higher precision.")
        factor = value_per_index(history, self.settings.scale)[NOW + self.leads_min]
        return np.clip(members.values / factor, 0, MAX_INDEX)

    def members(self, history: History, futures: int, rng: np.random.Generator) -> Members:
        layout, futures = self.settings.layout, futures if self.stochastic else 1
        context = self.context(as_batch(frame_inputs(history, layout)))
        visible = visible_mask(history.skies[-1].visible, layout.size_px)
        extras = regressor_inputs(history, self.leads_min, self.settings.scale) | {"visible": visible}
        values, rgb, maps = [], [], []
        for _ in range(0, futures, self.batch):
            pictures = self.draw(context, rng)
            outputs = self.backend.run("regress", {"pictures": pictures, **extras})
            values.append(self.backend.fetch(outputs["values"]))
            frames = pictures if isinstance(pictures, np.ndarray) else self.backend.fetch(pictures)
            rgb.append(to_rgb((frames + 0.5) * visible - 0.5))
            if "contribution" in outputs:
                maps.append(self.backend.fetch(outputs["contribution"]))
        return Members(*(np.concatenate(parts)[:futures] for parts in (values, rgb, maps) if parts))


def as_batch(arrays: Arrays) -> Arrays:
    return {name: array[None] for name, array in arrays.items()}


def carried(outputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """Rename `next_x` to `x`, the input it becomes. ONNX wants the two named apart."""
    return {name.removeprefix("next_"): tensor for name, tensor in outputs.items()}
