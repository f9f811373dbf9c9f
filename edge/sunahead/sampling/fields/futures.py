"""Sample: the futures of one forecast, each a cloud field that can be asked about any place and time."""

from dataclasses import dataclass

import numpy as np

from sunahead.backends.interface import Backend
from sunahead.sampling.fields.shade import draw_heights_m
from sunahead.sampling.history import MINUTES, History
from sunahead.sampling.plane import to_plane

NOISE_SCALES = 5
NOISE_NUMBERS = 4 + 4 * NOISE_SCALES  # a sign, the error of the wind, and each scale's place and drift
ROWS, POINTS = 32, 120  # what the graph `sample` takes at once
RAYS = 8  # for each minute; they differ in the place on the plant and in the instant
# Shuffled, so that no side of the plant is always looked at early.
RAY_INSTANTS_MIN = (np.array([3, 6, 1, 4, 7, 2, 5, 0]) + 0.5) / RAYS - 1


@dataclass(frozen=True, eq=False)
class Draw:
    noise: np.ndarray  # [futures, NOISE_NUMBERS]
    heights_m: np.ndarray  # [futures]


def draw_futures(count: int, height_chances: np.ndarray, rng: np.random.Generator) -> Draw:
    """Futures come in opposite pairs, which steadies the statistics of few."""
    half = rng.standard_normal((-(-count // 2), 1, NOISE_NUMBERS), np.float32)
    noise = np.concatenate([half, half], 1)
    noise[:, :, 0], noise[:, 1, 1:4] = (1, -1), -half[:, 0, 1:4]
    return Draw(noise.reshape(-1, NOISE_NUMBERS)[:count], draw_heights_m(height_chances, count, rng))


def sun_at(history: History, minutes: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(minutes, MINUTES, axis) for axis in history.sun.T], -1)


def plant_rays(history: History, minutes: np.ndarray, heights_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where the sun's rays to the plant cross each future's clouds, and when.

    The places are [futures, minutes * RAYS, 2], and the times [minutes * RAYS] count from the issue time.
    """
    instants_min = (minutes[:, None] + RAY_INSTANTS_MIN).ravel()
    # Neighbours in the footprint are neighbours on the ground, so groups of them stand for a part of it.
    points = len(history.footprint_m)
    ground_m = np.repeat(history.footprint_m, RAYS, 0).reshape(RAYS, points, 2).mean(1)
    offsets = np.tile(ground_m, (len(minutes), 1)) / heights_m[:, None, None]
    return to_plane(sun_at(history, instants_min)) + offsets, instants_min


class Fields:
    """Asks the graphs about the futures that follow from the `context_inputs` of a frame `age_min` old."""

    def __init__(self, backend: Backend, inputs: dict[str, np.ndarray], age_min: float) -> None:
        self._backend, self._age_min = backend, age_min
        self._inputs = {name: array[None] for name, array in inputs.items()}

    def at(self, noise: np.ndarray, points: np.ndarray, minutes: np.ndarray) -> np.ndarray:
        """Return [futures, points, 3] for `points` [futures, points, 2], `minutes` after the issue time."""
        backend, (count, size) = self._backend, points.shape[:2]
        # Anew for each question, since a later forecast would overwrite a back end's outputs.
        context = backend.run("context", self._inputs) | {"winds": self._inputs["winds"]}
        queries = np.dstack([points, np.broadcast_to(minutes + self._age_min, (count, size))])
        queries = np.pad(queries, ((0, 0), (0, -size % POINTS), (0, 0)), "edge").reshape(-1, POINTS, 3)
        used, found = len(queries), []
        noise = np.repeat(noise, used // count, 0)
        for first in range(0, used, ROWS):
            rows = np.arange(first, first + ROWS) % used
            asked = {"points": queries[rows, :, :2], "leads_min": queries[rows, :, 2], "noise": noise[rows]}
            asked = {name: np.ascontiguousarray(array[None], np.float32) for name, array in asked.items()}
            found.append(backend.fetch(backend.run("sample", context | asked)["field"])[0])
        field = np.concatenate(found, 1)[:, :used].reshape(3, count, -1)[..., :size].transpose(1, 2, 0)
        field[..., 0] = field[..., 0].clip(0, 1)
        return field
