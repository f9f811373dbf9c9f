"""From a history to the arrays that the graphs read. Training builds its examples with the same code."""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np
from numpy.typing import ArrayLike

from sunahead.imaging.grid import GRID_PX, grid_pixels
from sunahead.sampling.frames.settings import Layout, Scale
from sunahead.sampling.history import NOW, History
from sunahead.solar.plant import INDEX_OFFSET
from sunahead.solar.sun import DAY_S

Arrays = dict[str, np.ndarray]
YEAR_S = 365.2422 * DAY_S
SOLAR_CONSTANT_KW_M2 = 1.361
SIDE_INPUTS = 7
# Brings minutes near 1, where networks like their inputs.
TIME_SCALE_MIN = 15.0


def to_frames(pictures: Iterable[np.ndarray], size_px: int) -> np.ndarray:
    """Turn uint8 RGB pictures into [frames, 3, size_px, size_px], from -0.5 to 0.5."""
    return resized(pictures, size_px).transpose(0, 3, 1, 2).astype(np.float32, order="C") / 255 - 0.5


def resized(pictures: Iterable[np.ndarray], size_px: int) -> np.ndarray:
    """Return [pictures, size_px, size_px, 3]. Pictures that have that size already stay as they are."""
    return np.stack([cv2.resize(rgb, (size_px, size_px), interpolation=cv2.INTER_AREA) for rgb in pictures])


def to_rgb(frames: np.ndarray) -> np.ndarray:
    """Turn frames [..., 3, height, width] back into uint8 pictures [..., height, width, 3]."""
    return np.moveaxis(np.clip(np.rint((frames + 0.5) * 255), 0, 255).astype(np.uint8), -3, -1)


def visible_mask(visible: np.ndarray, size_px: int) -> np.ndarray:
    """Return 1 wherever a frame of this size shows any sky, and 0 where it is black."""
    shares = cv2.resize(visible.astype(np.float32), (size_px, size_px), interpolation=cv2.INTER_AREA)
    return (shares > 0).astype(np.float32)


def nearest(times_s: np.ndarray, wanted_s: np.ndarray) -> np.ndarray:
    """Return the position in rising `times_s` nearest to each wanted time; the later one of two as near."""
    return np.searchsorted((times_s[1:] + times_s[:-1]) / 2, wanted_s, "right")


def slots_min(layout: Layout) -> np.ndarray:
    """Return the minutes, up to 0, at which a model would like its past frames."""
    return np.arange(1 - layout.past_frames, 1) * layout.step_min


def frame_inputs(history: History, layout: Layout) -> Arrays:
    """Return the frame nearest to each slot, and its true age. A slow camera's frames fill several slots."""
    times_s = np.array([sky.time_s for sky in history.skies])
    return clip_inputs([sky.rgb for sky in history.skies], times_s, history.issued_s, layout)


def clip_inputs(
    pictures: Sequence[np.ndarray] | np.ndarray, times_s: np.ndarray, issued_s: float, layout: Layout
) -> Arrays:
    """Return `frame_inputs` for pictures taken at rising `times_s`, none after `issued_s`."""
    chosen = nearest(times_s, issued_s + 60 * slots_min(layout))
    return {
        "frames": to_frames((pictures[number] for number in chosen), layout.size_px),
        "ages": ((issued_s - times_s[chosen]) / 60 / TIME_SCALE_MIN).astype(np.float32),
    }


def power_inputs(history: History, layout: Layout, scale: Scale) -> Arrays:
    """Return the measured power at each slot, as zero where `known` is zero."""
    rows = NOW + slots_min(layout)
    values = history.index[rows] * value_per_index(history, scale)[rows]
    return {"past": np.nan_to_num(values).astype(np.float32), "known": np.isfinite(values).astype(np.float32)}


def regressor_inputs(history: History, leads_min: ArrayLike, scale: Scale) -> Arrays:
    """Return, for the frame at each lead, where the sun is in it [leads, 2] and its side inputs.

    The side inputs are the day of the year and the UTC minute of the day as sine and cosine, the latest
    measurement, whether there is one, and how long before the frame it was taken.
    """
    leads_min = np.asarray(leads_min)
    phases = 2 * np.pi * (history.issued_s + 60 * leads_min[:, None]) / [YEAR_S, DAY_S]
    measured = np.flatnonzero(np.isfinite(history.index[-3:])) + NOW - 2  # a meter may be a little late
    latest = np.zeros((len(leads_min), 3))
    if measured.size:
        row = measured[-1]
        latest[:, :2] = history.index[row] * value_per_index(history, scale)[row], 1
        latest[:, 2] = (leads_min + NOW - row) / TIME_SCALE_MIN
    return {
        "sun_spot": (grid_pixels(history.sun[NOW + leads_min]) + 0.5) / GRID_PX,
        "side": np.hstack([np.sin(phases), np.cos(phases), latest]).astype(np.float32),
    }


def power_per_value(history: History, scale: Scale) -> np.ndarray:
    """Return the power, over the rating, that a network's 1 stands for at each of the history's minutes."""
    if scale.target in ("csi", "wce"):
        return history.clear_sky + INDEX_OFFSET
    if scale.target in ("clearness", "weighted-clearness"):
        # Extraterrestrial irradiance on the horizontal: Duffie and Beckman, equation 1.10.1.
        above_air = SOLAR_CONSTANT_KW_M2 * (1 + 0.033 * np.cos(2 * np.pi * history.issued_s / YEAR_S))
        return above_air * np.maximum(history.sun[:, 2], 0) + INDEX_OFFSET
    return np.full(len(history.clear_sky), scale.typical_power if scale.target == "tsn" else 1.0)


def value_per_index(history: History, scale: Scale) -> np.ndarray:
    """Return the factor from the clear-sky index to a network's value, at each of the history's minutes."""
    return (history.clear_sky + INDEX_OFFSET) / power_per_value(history, scale)
