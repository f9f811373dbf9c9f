"""Operations, latency and CRPS of a bundle, always on the same cases with the same noise."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from sunahead.backends.interface import Tensor
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.bundles.bundle import Bundle
from sunahead.errors import SunaheadError
from sunahead.forecasting.blend import blend_quantiles
from sunahead.forecasting.model import Model, Prediction
from sunahead.metrics import crps
from sunahead.progress import track
from sunahead.sampling.history import LEVELS, NOW, History
from sunahead.solar.plant import INDEX_OFFSET
from sunahead_export.onnx_parts import multiply_adds
from sunahead_train.data.day import Day
from sunahead_train.presets.base import Model as TorchModel
from sunahead_train.presets.torch_backend import TorchBackend


@dataclass(frozen=True, eq=False)
class Case:
    history: History
    truth: np.ndarray  # [AHEAD_MIN] clear-sky index; NaN where unknown or dark

    @property
    def weights(self) -> np.ndarray:
        """Return, for each minute ahead, the power over the rating that an index of 1 stands for."""
        return self.history.clear_sky[NOW + 1 :] + INDEX_OFFSET


@dataclass(frozen=True)
class Measurement:
    """CRPS is in fractions of the plant's rating, over minutes 1 to the model's reach."""

    multiply_adds: int  # in one forecast
    latency_ms: float  # median time inside the graphs in one forecast
    crps: float  # of the blend that is published
    networks_crps: float  # of the camera's networks alone
    expert_crps: float  # of the history expert alone


class ScoringBackend:
    """Counts and times the runs of a bundle's graphs.

    ONNX Runtime has only the CPU here, so for a GPU the model's PyTorch `twin` runs them, wherever it is.
    """

    name = "scoring"

    def __init__(self, bundle: Bundle, twin: TorchModel | None = None) -> None:
        self._torch = TorchBackend(twin) if twin else None
        self._own = set(self._torch.graphs if self._torch else ())
        self._onnx = OnnxRuntimeBackend(
            {name: bundle.graphs[name] for name in bundle.graphs.keys() - self._own}
        )
        self.seconds, self.runs = 0.0, Counter[str]()

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        started = time.perf_counter()
        if self._torch and graph in self._own:
            outputs = self._torch.run(graph, inputs)
            torch.get_device_module(self._torch.device).synchronize()
        else:
            outputs = self._onnx.run(graph, inputs)
        self.seconds += time.perf_counter() - started
        self.runs[graph] += 1
        return outputs

    def fetch(self, tensor: Tensor) -> np.ndarray:
        return (self._torch or self._onnx).fetch(tensor)

    def close(self) -> None:
        self._onnx.close()


def spread_cases(days: Sequence[Day], count: int) -> list[Case]:
    """Return up to `count` cases with camera and meter, evenly spaced over the days."""
    rows = [day.cases() for day in days]
    ends = np.cumsum([0, *map(len, rows)])
    count, cases = min(count, ends[-1]), []
    for place in ((np.arange(count) + 0.5) * ends[-1] / max(count, 1)).astype(int):
        number = np.searchsorted(ends, place, "right") - 1
        day, row = days[number], rows[number][place - ends[number]]
        history = day.history(row)
        cases.append(Case(history, np.where(history.clear_sky[NOW + 1 :] > 0, day.future_index(row), np.nan)))
    return cases


def predictions(model: Model, histories: Sequence[History], futures: int, seed: int) -> Iterator[Prediction]:
    for number, history in enumerate(track(histories, "Forecasting")):
        prediction = model.predict(history, futures, np.random.default_rng([seed, number]))
        if prediction.error:
            raise SunaheadError(f"The {model.bundle.manifest.precision} model fails: {prediction.error}")
        yield prediction


def measure(
    bundle: Bundle, cases: Sequence[Case], futures: int, seed: int, twin: TorchModel | None = None
) -> Measurement:
    """Score the bundle's graphs or, in their place, the `twin` that they were exported from."""
    backend, reach = ScoringBackend(bundle, twin), bundle.manifest.sampling.reach_min
    blend = bundle.manifest.calibration["camera+meter"]
    scores, clock_s = [], [0.0]
    made = predictions(Model(bundle, backend), [case.history for case in cases], futures, seed)
    for case, prediction in zip(cases, made, strict=True):
        clock_s.append(backend.seconds)
        sources = (prediction.generator, prediction.direct)
        published = blend_quantiles(blend, prediction.expert, *sources)
        networks = [_crps(case, source, reach) for source in sources if source is not None]
        scores.append(
            [_crps(case, published, reach), np.mean(networks, 0), _crps(case, prediction.expert, reach)]
        )
    operations = sum(multiply_adds(bundle.graphs[name]) * runs for name, runs in backend.runs.items())
    return Measurement(
        operations // len(cases),
        1000 * float(np.median(np.diff(clock_s))),
        *np.nanmean(scores, axis=(0, 2)).tolist(),
    )


def _crps(case: Case, quantiles: np.ndarray, reach: int) -> np.ndarray:
    return crps(LEVELS, quantiles[:reach], case.truth[:reach]) * case.weights[:reach]
