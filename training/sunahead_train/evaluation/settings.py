"""Who is evaluated, and how."""

from dataclasses import dataclass

from sunahead.forecasting.model import Model
from sunahead.metrics import MAX_ZENITH_DEG
from sunahead_train.evaluation.frame_scores import Similarity

EXPERT, PERSISTENCE = "history expert", "smart persistence"


@dataclass(frozen=True, eq=False)
class Contender:
    name: str
    model: Model
    sees_frames: bool = True


@dataclass(frozen=True)
class Settings:
    horizons_min: tuple[int, ...] = (1, 5, 15, 30, 60)  # 0 is the nowcast
    every_min: int = 5
    futures: int = 32
    seed: int = 0
    vgg: Similarity | None = None
    alone: bool = False  # also score each model's camera networks without the blend
    true_frames: bool = False  # also score each regressor on the frames that came
    max_zenith_deg: float = MAX_ZENITH_DEG
    best_of: int | None = None  # score the best of so many predicted frames, not the mean of a few
