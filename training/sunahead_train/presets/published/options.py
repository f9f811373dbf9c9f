"""The options of the published presets, checked before anything is built."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, ValidationError, model_validator

from sunahead.bundles.manifest import Record
from sunahead.errors import SunaheadError
from sunahead.imaging.grid import GRID_PX
from sunahead.sampling.frames.settings import NOISE_LEVELS, Layout, Lead, Target
from sunahead.sampling.history import SKY_HISTORY_MIN
from sunahead_train.networks.cnn import CNNS, TIMM
from sunahead_train.networks.installed import installed_names
from sunahead_train.presets.base import Config

SizePx = Annotated[int, Field(ge=16, le=GRID_PX, multiple_of=8)]
Channels = Annotated[int, Field(ge=4, le=4096, multiple_of=4)]
Count = Annotated[int, Field(ge=1, le=64)]
Width = Annotated[float, Field(gt=0, le=8)]  # factor on a network's channels; 1 is the paper's
# The arguments of another package's network. They stay out of the published presets' configs.
Own = Annotated[dict[str, Any], Field(exclude=True)]
R = TypeVar("R", bound=Record)
UNETS = ("ip-unet", "ip-unet-no-gates")  # the second is I-GPT's ablation, its tables 4 and 5
REGRESSORS = ("ip-unet", *CNNS, *UNETS[1:])
FORECASTERS = ("sunset", "mobilenet", "convlstm", "acmca")


def require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


class Clip(Record):
    """Frames `step_min` apart: `past_frames` up to now, and as many as lead up to `reach_min`."""

    size_px: SizePx
    past_frames: Count
    step_min: Lead
    reach_min: Lead = 15

    @property
    def leads_min(self) -> tuple[int, ...]:
        return tuple(reversed(range(self.reach_min, 0, -self.step_min)))

    @property
    def layout(self) -> Layout:
        return Layout(
            size_px=self.size_px,
            past_frames=self.past_frames,
            step_min=self.step_min,
            leads_min=self.leads_min,
        )

    @model_validator(mode="after")
    def _fits_the_history(self) -> "Clip":
        span_min = (self.past_frames - 1) * self.step_min
        require(span_min <= SKY_HISTORY_MIN, f"past_frames and step_min may span {SKY_HISTORY_MIN} minutes")
        return self


class GeneratorOptions(Clip):
    learning_rate: PositiveFloat = 1e-3
    trained: str = ""  # a run whose generator is taken as it is, with all its options


class BaselineOptions(GeneratorOptions):
    kind: Literal["optical-flow", "persistence"]


class RecurrentOptions(GeneratorOptions):
    kind: Literal["recurrent"] = "recurrent"
    width: Channels
    layers: Count
    physics: bool
    adversarial_weight: float = Field(0.0, ge=0)


class OwnGeneratorOptions(GeneratorOptions):
    kind: Literal["own"] = "own"
    network: str
    width: Width
    own: Own = Field(default_factory=dict)


class TokenOptions(GeneratorOptions):
    kind: Literal["transformer"] = "transformer"
    time_factor: Literal[1, 2, 4]
    vqvae_width: Channels
    vqvae_blocks: Count
    codes: int = Field(ge=2, le=8192)
    code_width: Channels
    history_width: Channels
    width: Channels
    layers: Count
    heads: Count
    dropout: float = Field(0.0, ge=0, lt=1)
    physics: Literal["none", "single-scale", "multi-scale"]
    fusion: Literal["sum", "dynamic"]

    @model_validator(mode="after")
    def _clips_divide(self) -> "TokenOptions":
        count = len(self.leads_min)
        require(count % self.time_factor == 0, f"time_factor must divide the {count} future frames")
        require(self.past_frames == count, f"past_frames must equal the {count} future frames")
        require(self.width % self.heads == 0, "heads must divide width")
        return self


class DiffusionOptions(GeneratorOptions):
    kind: Literal["diffusion"] = "diffusion"
    widths: tuple[Channels, ...] = Field(min_length=2)
    blocks: Count
    attending: NonNegativeInt = 0  # how many of the coarsest resolutions have attention
    prediction: Literal["noise", "velocity"]
    denoising_steps: int = Field(ge=1, le=NOISE_LEVELS)
    deep_every: PositiveInt
    vae_halvings: int = Field(0, ge=0, le=4)  # 0 diffuses the pixels themselves
    vae_width: Channels = 64

    @model_validator(mode="after")
    def _sizes_divide(self) -> "DiffusionOptions":
        factor = 2 ** (self.vae_halvings + len(self.widths) - 1)
        require(self.size_px % factor == 0, f"size_px must be a multiple of {factor} for these widths")
        require(self.reach_min % self.step_min == 0, "step_min must divide reach_min")
        return self


class PowerOptions(Record):
    """What every network that ends in power has."""

    width: Width
    target: Target
    folds: Count = 1
    imagenet: str = "auto"  # "none", a weights file, or "auto": the published weights if any fit
    learning_rate: PositiveFloat = 1e-3
    own: Own = Field(default_factory=dict)


class RegressorOptions(PowerOptions):
    network: str
    size_px: SizePx
    sun_mask: bool = False
    side_inputs: bool = False
    generated_share: float = Field(0.0, ge=0, le=1)
    time_shift_s: float = Field(0.0, ge=-600, le=600)
    search_time_shift: bool = False
    trained: str = ""  # a run whose regressor is taken as it is, with all its options

    @model_validator(mode="after")
    def _known_network(self) -> "RegressorOptions":
        known = self.network in REGRESSORS or self.network.startswith(TIMM)
        choices = f"{', '.join(REGRESSORS)}, {TIMM}NAME or one from an installed package"
        require(known or self.network in installed_names(), f"network must be {choices}")
        return self


class Budget(Record):
    steps: PositiveInt
    batch_size: int = Field(ge=2)  # batch normalisation needs two
    fit_cases: PositiveInt  # forecasts drawn to fit the mixture, and to make generated training frames


class TwoStageOptions(Budget):
    futures: int = Field(1, ge=1, le=1024)  # in one run of a graph
    generator: Annotated[
        BaselineOptions | RecurrentOptions | TokenOptions | DiffusionOptions | OwnGeneratorOptions,
        Field(discriminator="kind"),
    ]
    regressor: RegressorOptions


class ForecasterOptions(Clip, PowerOptions, Budget):
    network: str
    head: Literal["single", "joint"]
    rotate: bool = False

    @property
    def leads_min(self) -> tuple[int, ...]:
        return tuple(range(1, self.reach_min + 1)) if self.head == "joint" else (self.reach_min,)

    @model_validator(mode="after")
    def _known_network(self) -> "ForecasterOptions":
        known = self.network in FORECASTERS or self.network in installed_names()
        require(known, f"network must be {', '.join(FORECASTERS)} or one from an installed package")
        return self


def parse(options_type: type[R], config: Config) -> R:
    try:
        return options_type.model_validate(config)
    except ValidationError as error:
        first = error.errors()[0]
        path = [str(part) for part in first["loc"]]
        if path[:1] == ["generator"]:
            del path[1:2]  # pydantic names the kind here
        subject = f"The option {'.'.join(path)}" if path else "An option"
        if first["type"] == "value_error" and path:
            subject = f"An option of the {path[0]}"
        problem = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise SunaheadError(f"{subject} does not fit: {problem}. Change it with --set.") from None
