"""A calibration for a model that did not fit its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sunahead.bundles.bundle import Bundle
from sunahead.bundles.manifest import Blend, Mode
from sunahead.forecasting.model import Model
from sunahead_export.measuring import Case, ScoringBackend, predictions
from sunahead_train.blending import fit_blend
from sunahead_train.presets.base import Model as TorchModel

MODES: dict[Mode, tuple[bool, bool]] = {  # whether each has the camera, and the meter
    "camera+meter": (True, True),
    "camera": (True, False),
    "meter": (False, True),
    "climatology": (False, False),
}


def fit_calibration(
    bundle: Bundle, cases: Sequence[Case], futures: int, seed: int, twin: TorchModel | None = None
) -> dict[Mode, Blend]:
    """Fit each mode's blend, by withholding from the same cases what that mode has lost."""
    model = Model(bundle, ScoringBackend(bundle, twin))
    truth, weights = np.array([case.truth for case in cases]), np.array([case.weights for case in cases])
    calibration = {}
    for mode, (camera, meter) in MODES.items():
        histories = [
            replace(
                case.history,
                skies=case.history.skies if camera else (),
                index=case.history.index if meter else np.full_like(case.history.index, np.nan),
            )
            for case in cases
        ]
        sources = [
            (made.expert, made.generator, made.direct)
            for made in predictions(model, histories, futures, seed)
        ]
        expert, *others = zip(*sources, strict=True)
        stacked = (None if source[0] is None else np.array(source) for source in others)
        calibration[mode] = fit_blend(truth, weights, np.array(expert), *stacked)
    return calibration
