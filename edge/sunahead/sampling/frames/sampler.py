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
    to_frames,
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


@dataclass(frozen=True, eq=False)
class FrameFutures(Futures):
    point: np.ndarray | None = None  # [reach] the members' mean clear-sky index, before the mixture


class FrameSampler(Generic[S]):
    """A subclass says how one batch of future frames is drawn."""

    settings_type: type[S]

    def __init__(self, sampling: Sampling, backend: Backend) -> None:
        self.backend, self.batch = backend, sampling.batch
        self.settings = self.settings_type.model_validate(sampling.settings)
        self.leads_min = np.array(self.settings.layout.leads_min)
        self._regress_batch = self.settings.regress_batch or self.batch
        # Linear between leads, and level before the first: [reach, leads].
        minutes = np.arange(1, sampling.reach_min + 1)
        self._to_minutes = np.array(
            [np.interp(minutes, self.leads_min, one) for one in np.eye(len(self.leads_min))]
        ).T

    @property
    def stochastic(self) -> bool:
        return True

    @property
    def has_regressor(self) -> bool:
        """Whether power is read off frames, so that `read` works."""
        return True

    def draw(self, context: dict[str, Tensor], rng: np.random.Generator) -> Tensor:
        """Return future frames [batch, leads, 3, height, width], still on the device."""
        raise NotImplementedError

    def context(self, inputs: Arrays) -> dict[str, Tensor]:
        """Return the past frames, and all that is computed from them once for every future."""
        return inputs | self.backend.run("context", inputs)

    def sample(self, history: History, futures: int, rng: np.random.Generator) -> FrameFutures:
        members = self.members(history, futures, rng)
        index = self.to_index(history, members)
        quantiles = mixture_quantiles(self.settings.mixture, index.reshape(-1, len(self.leads_min)))
        # The folds take turns, so that the paths carry the regressor's doubt as well as the sky's.
        number = np.arange(len(index))
        paths = index[number, number % index.shape[1]] @ self._to_minutes.T
        pictures = None if members.rgb is None else partial(members.pictures, self.settings.layout.leads_min)
        return FrameFutures(
            paths=paths if self.stochastic else None,
            quantiles=self._to_minutes @ quantiles,
            pictures=pictures,
            point=self._to_minutes @ index.mean((0, 1)),
        )

    def read(self, history: History, rgb: np.ndarray, lead_min: int) -> np.ndarray:
        """Return each fold's clear-sky index for a real sky-grid frame, `lead_min` after the issue time."""
        # The graph's shape is fixed, so the frame takes every place in it.
        leads_min = np.full_like(self.leads_min, lead_min)
        frame = to_frames([rgb], self.settings.layout.size_px)
        pictures = np.tile(frame, (self._regress_batch, len(leads_min), 1, 1, 1))
        outputs = self.backend.run("regress", {"pictures": pictures, **self._extras(history, leads_min)})
        return self._as_index(history, self.backend.fetch(outputs["values"]), leads_min)[0, :, 0]

    def to_index(self, history: History, members: Members) -> np.ndarray:
        """Return the members as clear-sky indices."""
        return self._as_index(history, members.values, self.leads_min)

    def members(self, history: History, futures: int, rng: np.random.Generator) -> Members:
        futures = futures if self.stochastic else 1
        context = self.context(as_batch(frame_inputs(history, self.settings.layout)))
        extras = self._extras(history, self.leads_min)
        values, rgb, maps = [], [], []
        for done in range(0, futures, self.batch):
            drawn = self.draw(context, rng)
            frames = drawn if isinstance(drawn, np.ndarray) else self.backend.fetch(drawn)
            # A regressor's feature maps for all futures at once would take hundreds of megabytes.
            for first in range(0, min(self.batch, futures - done), self._regress_batch):
                pictures = frames[first : first + self._regress_batch]
                outputs = self.backend.run("regress", {"pictures": pictures, **extras})
                values.append(self.backend.fetch(outputs["values"]))
                rgb.append(to_rgb((pictures + 0.5) * extras["visible"] - 0.5))
                if "contribution" in outputs:
                    maps.append(self.backend.fetch(outputs["contribution"]))
        return Members(*(np.concatenate(parts)[:futures] for parts in (values, rgb, maps) if parts))

    def _extras(self, history: History, leads_min: np.ndarray) -> Arrays:
        """Return what `regress` takes beside the pictures."""
        visible = visible_mask(history.skies[-1].visible, self.settings.layout.size_px)
        return regressor_inputs(history, leads_min, self.settings.scale) | {"visible": visible}

    def _as_index(self, history: History, values: np.ndarray, leads_min: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            raise BackendError("The model gave NaN or infinity. Export it at a higher precision.")
        return np.clip(values / value_per_index(history, self.settings.scale)[NOW + leads_min], 0, MAX_INDEX)


def as_batch(arrays: Arrays) -> Arrays:
    return {name: array[None] for name, array in arrays.items()}


def carried(outputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """Rename `next_x` to `x`, the input it becomes. ONNX wants the two named apart."""
    return {name.removeprefix("next_"): tensor for name, tensor in outputs.items()}
