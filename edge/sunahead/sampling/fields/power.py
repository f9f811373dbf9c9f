"""From each future's light to the inputs of the graph `power`, and from its quantiles to paths."""

import numpy as np

from sunahead.metrics import interpolation_matrix
from sunahead.sampling.fields.futures import RAYS, Draw, Fields, plant_rays
from sunahead.sampling.fields.shade import Agreement, beam_share, light_share
from sunahead.sampling.history import LEVELS, NOW, History

# The minutes ahead at which the futures are summed up. Minute 0 is the one that the meter has just read.
KNOTS_MIN = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 30, 45, 60])
CUES = 7
OWN_SHARE = 0.05  # of a path's variance, that does not come from its future's clouds


def shade_plant(fields: Fields, history: History, minutes: np.ndarray, draw: Draw) -> np.ndarray:
    """Return [futures, minutes, 5], averaged over the plant: light, beam, opacity, whiteness, brightness."""
    along_rays = fields.at(draw.noise, *plant_rays(history, minutes, draw.heights_m))
    opacity, sun_height = along_rays[..., :1], np.repeat(history.sun[NOW + minutes, 2:], RAYS, 0)
    shares = [share(opacity, sun_height.astype(np.float32)) for share in (light_share, beam_share)]
    return np.dstack([*shares, along_rays]).reshape(len(opacity), len(minutes), RAYS, -1).mean(2)


def future_inputs(shaded: np.ndarray) -> dict[str, np.ndarray]:
    """Sum up `shade_plant` at KNOTS_MIN, whatever the futures' number and order."""
    count, light = len(shaded), shaded[..., 0]
    to_levels = interpolation_matrix((np.arange(count) + 0.5) / count, LEVELS)
    cues = np.column_stack([shaded.mean(0), light.std(0), shaded[..., 4].std(0)])
    return {"light": (np.sort(light.T) @ to_levels).astype(np.float32), "cues": cues.astype(np.float32)}


def trust_numbers(motion: np.ndarray, agreement: Agreement, history: History, age_min: float) -> np.ndarray:
    """Return what says how far the futures may be trusted."""
    reach_m = np.sqrt((history.footprint_m**2).sum(1).mean())
    numbers = [np.log(age_min + 0.5), np.log1p(reach_m / 300), np.log(10 * agreement.chances.max())]
    return np.concatenate([motion, agreement.numbers, numbers]).astype(np.float32)


def power_paths(quantiles: np.ndarray, light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a path [futures, minutes] through `quantiles` [minutes, LEVELS] for each future's `light`.

    A future is high in the minutes in which it lets much light through. A small random walk stands for
    haze and heat, and orders the futures where their clouds do not.
    """
    count, minutes = light.shape
    steps = np.arange(1, minutes + 1) ** -0.2
    walk = (rng.standard_normal((count, minutes)) * steps).cumsum(1) / np.sqrt((steps**2).cumsum())
    scores = light + walk * np.sqrt(OWN_SHARE * quantiles[:, 2:-2].var(1) + 1e-9)
    ordered = quantiles @ interpolation_matrix(LEVELS, (np.arange(count) + 0.5) / count)
    return np.take_along_axis(ordered.T, scores.argsort(0).argsort(0), 0)
