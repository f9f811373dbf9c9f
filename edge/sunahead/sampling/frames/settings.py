"""What a bundle with `inputs: frames` tells its sampler."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from sunahead.bundles.manifest import Record
from sunahead.imaging.grid import GRID_PX
from sunahead.sampling.history import AHEAD_MIN, SKY_HISTORY_MIN

Target = Literal["raw", "tsn", "csi", "wce", "clearness", "weighted-clearness"]
Share = Annotated[float, Field(ge=0, le=1)]
Lead = Annotated[int, Field(ge=1, le=AHEAD_MIN)]
Extent = Annotated[int, Field(ge=1, le=8192)]
NOISE_LEVELS = 1000


class Layout(Record):
    """Which frames a model reads, and which minutes it answers for."""

    size_px: int = Field(ge=8, le=GRID_PX)
    past_frames: int = Field(ge=1)
    step_min: int = Field(ge=1)
    leads_min: tuple[Lead, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _fits_the_history(self) -> "Layout":
        if (self.past_frames - 1) * self.step_min > SKY_HISTORY_MIN:
            raise ValueError(f"the past frames may span {SKY_HISTORY_MIN} minutes at most")
        if list(self.leads_min) != sorted(set(self.leads_min)):
            raise ValueError("the leads must rise")
        return self


class Scale(Record):
    """The quantity in which a network reads and states power."""

    target: Target
    typical_power: float = Field(1, gt=0)  # 95th percentile of the training days, over the rating


class Mixture(Record):
    """A histogram of the clear-sky index and, for each lead, its weight and the Gaussians' width."""

    histogram: tuple[Share, ...] = Field(min_length=1, max_length=1000)  # equal bins from 0 to MAX_INDEX
    prior_weights: tuple[Share, ...]
    sigmas: tuple[Annotated[float, Field(gt=0)], ...]


class FrameSettings(Record):
    layout: Layout
    scale: Scale
    mixture: Mixture
    # Futures in one run of `regress`. Without it, as in the first bundles, it reads a whole batch.
    regress_batch: Literal[1] | None = None

    @model_validator(mode="after")
    def _one_mixture_per_lead(self) -> "FrameSettings":
        if not len(self.layout.leads_min) == len(self.mixture.prior_weights) == len(self.mixture.sigmas):
            raise ValueError("the mixture needs one weight and one sigma for each lead")
        return self


class DirectSettings(FrameSettings):
    # Where the one future comes from. With "none", a single graph goes from the history to power.
    pictures: Literal["none", "network", "optical-flow", "persistence"]
    noise_size: Extent | None = None  # with it, the network draws a future for each row of normal noise


class TransformerSettings(FrameSettings):
    codes: Extent
    latent_frames: int = Field(ge=1, le=AHEAD_MIN)
    tokens_per_frame: Extent
    tokens_per_row: Extent
    layers: int = Field(ge=1, le=64)
    heads: int = Field(ge=1, le=64)
    head_width: int = Field(ge=1, le=512)
    physics: bool

    @model_validator(mode="after")
    def _whole_rows(self) -> "TransformerSettings":
        if self.tokens_per_frame % self.tokens_per_row:
            raise ValueError("a frame's tokens must make whole rows")
        return self


class DiffusionSettings(FrameSettings):
    sample_shape: tuple[Extent, Extent, Extent]  # channels, height, width
    prediction: Literal["noise", "velocity"]
    denoising_steps: int = Field(ge=1, le=NOISE_LEVELS)
    deep_every: int = Field(ge=1)  # the U-Net's inner levels run on every so many steps
