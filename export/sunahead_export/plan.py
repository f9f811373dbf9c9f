"""What an export is asked to do, and how long that will take."""

from dataclasses import dataclass

import torch

from sunahead.bundles.manifest import Precision
from sunahead_train.loop.workers import CPU
from sunahead_train.timing import duration_text

TRIED_PRUNING = 0.25


@dataclass(frozen=True)
class Plan:
    name: str
    version: int
    prune: float | None = None  # None tries TRIED_PRUNING, and undoes it if it costs half the tolerance
    sparse: bool = False
    precision: Precision = "int8"
    qat: bool = False
    fallback: bool = True  # add graphs at the next higher precision
    tolerance: float = 0.02
    steps: int = 500  # for each fine-tuning
    cases: int = 256  # to score on, and as many to calibrate and distil on
    futures: int = 32  # in each of those forecasts
    seed: int = 0
    device: torch.device = CPU

    @property
    def scores_in_pytorch(self) -> bool:
        return self.device.type != "cpu"

    def duration_note(self, forecast_s: float, cases: int, fits_blend: bool) -> str:
        # A blend is fitted with and without the meter. Pruning and INT8 record the cases, then score them.
        passes = 1 + 2 * fits_blend + 2 * (self.prune != 0) + self.sparse
        passes += {"fp32": 0, "fp16": 1, "int8": 2 + self.fallback}[self.precision]
        remedy = "Fewer --cases" if self.scores_in_pytorch else "A GPU as --device, or fewer --cases,"
        return (
            f"A forecast takes about {duration_text(forecast_s)} on {self.device}, so expect "
            f"{duration_text(forecast_s * passes * cases)} of forecasting, plus any fine-tuning. "
            f"{remedy} would be quicker."
        )
