"""What a bundle says about itself."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from sunahead.safe_text import NAME_PATTERN

FORMAT = 2  # see StoredManifest.oldest_format for what it added
AHEAD_MIN = 60  # every model answers for each minute up to this
MAX_VERSION = 2**53 - 1  # the largest whole number that every JSON reader keeps exact
_FIRST_EXPERT_INPUTS = {"latest", "past", "known", "clear_sky", "sun_height"}  # all that format 1 supplies

Mode = Literal["camera+meter", "camera", "meter", "climatology"]
Precision = Literal["int8", "fp16", "fp32"]
PRECISIONS: tuple[Precision, ...] = ("int8", "fp16", "fp32")  # lowest first
Sha256 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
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
    inputs: Literal["cloud-fields", "sun-views", "frames"]
    reach_min: int = Field(ge=1, le=AHEAD_MIN)
    batch: int = Field(ge=1, le=1024)  # futures in one run of a graph
    settings: dict[str, Any] = {}  # the sampler's own, checked by it


class Manifest(Record):
    format: Literal[1, 2] = 1  # `write_bundle` sets it
    name: str = Field(pattern=NAME_PATTERN)
    version: int = Field(ge=1, le=MAX_VERSION)
    precision: Precision = "fp32"  # of the graphs; their inputs and outputs do not depend on it
    sampling: Sampling
    calibration: dict[Mode, Blend]
    training: dict[str, Any] = {}  # data, recipe and scores, for people to read
    trial: bool = False  # a device must try it in the shadow first; the signature covers this

    @property
    def label(self) -> str:
        """The `model` of a forecast message."""
        return f"{self.name}-{self.version}"


class StoredFile(Record):
    sha256: Sha256
    size: int = Field(ge=0)


class StoredArray(Record):
    """Little-endian values in row order, in the file `arrays/<sha256>.bin`."""

    sha256: Sha256
    dtype: Literal["float32", "float16", "int64", "int32", "int8", "uint8", "bool"]
    shape: tuple[Annotated[int, Field(ge=0, lt=2**31)], ...] = Field(max_length=8)


class StoredReference(Record):
    graph: str
    precision: Precision
    tolerance: float = Field(ge=0, le=0.5)
    inputs: dict[str, StoredArray]
    outputs: dict[str, StoredArray] = Field(min_length=1)


class StoredManifest(Manifest):
    """`manifest.json`. It lists every other file's hash, so a signature on it covers the whole bundle."""

    files: dict[str, StoredFile]
    references: tuple[StoredReference, ...] = Field((), max_length=256)

    @property
    def oldest_format(self) -> int:
        """The first format that can hold this bundle, so that devices not yet updated take all they can."""
        new_inputs = self.sampling.inputs not in ("sun-views", "frames")
        new_settings = self.sampling.settings.keys() & {"regress_batch", "noise_size"}
        # Any model may have borrowed the shipped expert. Its reference runs show what that takes.
        new_expert = any(
            each.graph == "expert" and each.inputs.keys() - _FIRST_EXPERT_INPUTS for each in self.references
        )
        return 2 if self.trial or new_inputs or new_settings or new_expert else 1
