"""What a bundle says about itself."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from sunahead.sampling.history import AHEAD_MIN

Mode = Literal["camera+meter", "camera", "meter", "climatology"]
PerHorizon = Annotated[
    tuple[Annotated[float, Field(ge=0, le=10)], ...], Field(min_length=AHEAD_MIN, max_length=AHEAD_MIN)
]


class Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Blend(Record):
    """For each minute ahead: weights for averaging the three sources' quantiles, and the final stretch."""

    generator: PerHorizon
    direct: PerHorizon
    expert: PerHorizon
    spread: PerHorizon  # factor on each quantile's distance from the median


class Sampling(Record):
    """How the runtime drives the graphs."""

    sampler: Literal["diffusion", "transformer", "direct"]
    inputs: Literal["sun-views", "frames"]
    reach_min: int = Field(ge=1, le=AHEAD_MIN)
    batch: int = Field(ge=1, le=1024)  # futures in one run of a graph
    settings: dict[str, Any] = {}  # the sampler's own, checked by it


class Manifest(Record):
    format: Literal[1] = 1
    name: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")
    version: int = Field(ge=1)
    sampling: Sampling
    calibration: dict[Mode, Blend]
    training: dict[str, Any] = {}  # data, recipe and scores, for people to read

    @property
    def label(self) -> str:
        """The `model` of a forecast message."""
        return f"{self.name}-{self.version}"
