"""What self-calibration has found, in the form in which it is stored with the rest of the learned state."""

import hashlib
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from sunahead.calibration.lens_prior import LensPrior
from sunahead.config.lens import Lens

MAX_SIGHTINGS, MAX_SAMPLES, MAX_MASK_BYTES = 160, 320, 40_000

Number = Annotated[float, Field(ge=-1e11, le=1e11)]
Positive = Annotated[float, Field(gt=0, le=1e11)]
Unit = Annotated[float, Field(ge=-1, le=1)]
Side = Annotated[int, Field(ge=1, le=10_000)]


class Part(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class LensEstimate(Part):
    """Errors are standard uncertainties; those of centre and radius are shares of the radius."""

    lens: Lens
    north_error_deg: Number
    centre_error: Number
    radius_error: Number
    is_provisional: bool
    mirror_in_doubt: bool


class CameraState(Part):
    settings: str = ""  # a digest of the site file's values that this adds to
    size: tuple[Side, Side] | None = None  # width and height of the pictures as they are looked at
    # The camera's stamp, x, y, grey level, and the sun's east, north and up.
    sightings: Annotated[
        list[tuple[Number, Number, Number, Number, Unit, Unit, Unit]], Field(max_length=MAX_SIGHTINGS)
    ] = []
    unfitted: Annotated[int, Field(ge=0)] = 0  # sightings since the lens was last refined
    since_s: Number = 0  # earlier sightings are from before the camera was moved
    confirmed_s: Number | None = None  # when the sun was last seen where the lens puts it
    prior: LensPrior | None = None
    estimate: LensEstimate | None = None
    ahead_s: Annotated[float, Field(ge=-2 * 86400, le=2 * 86400)] | None = None
    ahead_error_s: Number = 0
    clock_matched_s: Number | None = None  # when passing clouds last showed the offset
    mask: Annotated[str, Field(max_length=MAX_MASK_BYTES)] = ""  # a PNG in base64
    mask_due_s: Number = 0
    masks_made: Annotated[int, Field(ge=0)] = 0


class ArrayEstimate(Part):
    """Errors are standard uncertainties, or None for a value that was assumed."""

    tilt_deg: Annotated[float, Field(ge=0, le=90)]
    azimuth_deg: Annotated[float, Field(ge=0, le=360)]
    yield_factor: Annotated[float, Field(gt=0, le=100)] = 1  # on the site file's performance ratio
    errors: tuple[Number, Number, Number] | None = None


class PlantState(Part):
    settings: str = ""
    # Minutes in which the output ran smoothly: the time, the SKY_COLUMNS of the plant's fit, and kW.
    samples: Annotated[
        list[tuple[Number, Number, Number, Number, Number, Number, Number, Number]],
        Field(max_length=MAX_SAMPLES),
    ] = []
    unfitted: Annotated[int, Field(ge=0)] = 0  # samples since the last fit
    estimate: ArrayEstimate | None = None
    is_misoriented: bool = False  # the readings contradict the site file's tilt or azimuth
    peak_kw: Number = 0  # the most that the plant has been seen to give
    plateaus_kw: Annotated[list[Positive], Field(max_length=8)] = []  # where the latest days ran flat
    excess_s: Number | None = None  # when readings last ran above all that the plant could give
    days: Annotated[int, Field(ge=0)] = 0  # with hours of output
    best_share: Number = 0  # the highest of those days' peaks, over that of a clear sky
    saw_smooth_day: bool = False


class CalibrationState(Part):
    camera: CameraState = CameraState()
    plant: PlantState = PlantState()


def digest(*settings: object) -> str:
    return hashlib.sha256(repr(settings).encode()).hexdigest()[:16]


def thinned(rows: list, most: int) -> list:
    """Return at most `most` rows. The older half loses every other one, so old seasons fade but stay."""
    while len(rows) > most:
        half = len(rows) // 2
        rows = rows[:half:2] + rows[half:]
    return rows
