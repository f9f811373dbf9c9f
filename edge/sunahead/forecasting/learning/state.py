"""Everything that is learned, in the form in which it is stored."""

from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from sunahead.calibration.state import CalibrationState
from sunahead.errors import SunaheadError

VERSION = 2
MAX_BYTES = 1_000_000  # ten times a full state
HORIZONS_MIN = (1, 5, 10, 15, 30, 60)  # where forecasts are scored; corrections are interpolated between
FEATURES = 4
SLOTS = 288  # five minutes of solar time each
_PER_HORIZON = Field(min_length=len(HORIZONS_MIN), max_length=len(HORIZONS_MIN))

Amount = Annotated[float, Field(ge=-1e15, le=1e15)]
Logarithm = Annotated[float, Field(ge=-5, le=5)]
Weight = Annotated[float, Field(ge=-1, le=1)]
Sum = Annotated[float, Field(ge=0, le=1e15)]
Day = Annotated[int, Field(ge=-(10**7), le=10**7)]  # solar days since 1970
Four = Annotated[list[Amount], Field(min_length=4, max_length=4)]
Slots = Annotated[list[Annotated[float, Field(ge=0, le=1e4)]], Field(min_length=SLOTS, max_length=SLOTS)]


class Part(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def _zeros(*shape: int) -> list:
    return np.zeros(shape).tolist()


class Fit(Part):
    """The normal equations of a least-squares fit to clear minutes."""

    updated_s: Amount = 0
    gram: Annotated[list[Four], Field(min_length=FEATURES, max_length=FEATURES)] = _zeros(FEATURES, FEATURES)
    moments: Four = _zeros(FEATURES)

    @model_validator(mode="after")
    def _is_sum_of_squares(self) -> "Fit":
        gram = np.array(self.gram)
        if not np.array_equal(gram, gram.T) or np.linalg.eigvalsh(gram).min() < -1e-3:
            raise ValueError("the clear-sky fit is impossible")
        return self


class DayProfile(Part):
    """One solar day's measured power over the smooth curve, summed in each slot."""

    day: Day = 0
    ratios: Slots = _zeros(SLOTS)
    minutes: Slots = _zeros(SLOTS)
    clear_minutes: Annotated[int, Field(ge=0, le=10**6)] = 0


class FairDay(Part):
    """A mostly clear day's power over the smooth curve in each slot, scaled to a median of 1."""

    day: Day
    shape: Slots


class CurveState(Part):
    fit: Fit = Fit()
    today: DayProfile = DayProfile()
    fair_days: Annotated[list[FairDay], Field(max_length=16)] = []


class Corrections(Part):
    """For one mode and kind of sky, at each of HORIZONS_MIN."""

    tails: Annotated[list[tuple[Logarithm, Logarithm]], _PER_HORIZON] = [(0, 0)] * len(HORIZONS_MIN)
    weights: Annotated[list[tuple[Logarithm, Logarithm, Logarithm]], _PER_HORIZON] = [(0, 0, 0)] * len(
        HORIZONS_MIN
    )
    momentum: Annotated[list[tuple[Weight, Weight, Weight]], _PER_HORIZON] = [(0, 0, 0)] * len(HORIZONS_MIN)


class SensorFit(Part):
    """Fading sums of the plant's output y against the output x that a sensor suggests, over the rating."""

    minutes: Sum = 0
    xx: Sum = 0
    xy: Sum = 0
    yy: Sum = 0


class SensorFits(Part):
    reference: SensorFit = SensorFit()
    # A pyranometer is fitted both ways, since nobody says how it is mounted.
    level: SensorFit = SensorFit()
    in_plane: SensorFit = SensorFit()


class State(Part):
    """Version 2 only added parts, so a state of version 1 reads as one that has yet to learn them."""

    version: Literal[1, 2] = 2
    plant: str = ""  # a digest of the settings that `curve` corrects
    curve: CurveState = CurveState()
    model: str = ""  # the label of the model that `corrections` correct
    corrections: dict[str, Corrections] = {}
    # By hour since 1970 and horizon: cases, and the sums of CRPS, the reference's error and hits.
    scores: dict[int, Annotated[list[Four], _PER_HORIZON]] = {}
    sensors: SensorFits = SensorFits()
    calibration: CalibrationState = CalibrationState()


_FIRST_PARTS = {"version", "plant", "curve", "model", "corrections", "scores"}


def parse_state(content: bytes) -> State:
    remedy = "Delete it to start learning afresh."
    if len(content) > MAX_BYTES:
        raise SunaheadError(f"The learned state is larger than {MAX_BYTES} bytes, so it is damaged. {remedy}")
    try:
        state = State.model_validate_json(content)
    except ValidationError as error:
        problems = error.errors(include_url=False)
    else:
        if state.model_fields_set >= (_FIRST_PARTS if state.version == 1 else State.model_fields.keys()):
            state.version = 2
            return state
        raise SunaheadError(f"The learned state is damaged (parts are missing). {remedy}")
    for problem in problems:
        if (
            problem["loc"] == ("version",)
            and isinstance(problem["input"], int)
            and problem["input"] > VERSION
        ):
            raise SunaheadError(
                f"The learned state has version {problem['input']} and this Sunahead reads up to {VERSION}. "
                "Upgrade Sunahead, or delete the state to start learning afresh."
            )
    raise SunaheadError(f"The learned state is damaged ({problems[0]['msg']}). {remedy}")
