"""From a frame to one ordinary picture. A bracket is merged and tone-mapped; a single picture stays as it is.

Nothing is carried from one frame to the next, so a frame looks the same live, in a replay and in training.
"""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from sunahead.errors import SunaheadError
from sunahead.imaging.response import (
    GAMMA,
    VALUES,
    estimate_log_ratios,
    match_values,
    recover_response,
    trust,
)
from sunahead.observations import Frame

MAX_EXPOSURES = 32
MIN_SIDE_PX = 16
MAX_ASPECT = 4
# Sky cameras meter between the sky's mean and its highlights, so in their JPEGs an overcast sky comes
# out near 160 and a sunny one near 100. These values do the same.
METERED_LEVEL = 0.58
HIGHLIGHT_PERCENTILES = np.linspace(99.2, 99.7, 11)  # one alone flickers as the sun crosses pixels
MAX_METERED_OVER_MEDIAN = 4  # however bright the sun, the rest of the sky stays readable
DARKEST_METERED = 0.005  # of what clips the longest exposure: night and a covered lens stay dark


def develop(frame: Frame, max_height_px: int | None = None) -> np.ndarray:
    """Return the frame as one [height, width, 3] uint8 RGB picture, reduced first if it is too high."""
    check_frame(frame)
    height, width = frame.images[0].shape[:2]
    if max_height_px is not None and max_height_px < height:
        height, width = max_height_px, round(width * max_height_px / height)
    if len(frame.images) == 1:
        return cv2.resize(frame.images[0], (width, height), interpolation=cv2.INTER_AREA)
    return tone_map(merge([_reduce(image, width, height) for image in frame.images], frame.exposures_s))


def check_frame(frame: Frame) -> None:
    """Raise SunaheadError unless the frame is what `Frame` describes and could show a sky."""
    images, exposures_s = frame.images, frame.exposures_s
    if not 1 <= len(images) <= MAX_EXPOSURES:
        raise SunaheadError(f"A frame has {len(images)} pictures. Give it 1 to {MAX_EXPOSURES}.")
    if any(image.dtype != np.uint8 or image.shape[2:] != (3,) for image in images):
        raise SunaheadError("A frame's pictures must be uint8 RGB arrays of shape [height, width, 3].")
    if len({image.shape for image in images}) > 1:
        raise SunaheadError("The pictures of a bracket differ in size. Take them all at one resolution.")
    height, width = images[0].shape[:2]
    if min(height, width) < max(MIN_SIDE_PX, max(height, width) / MAX_ASPECT):
        raise SunaheadError(
            f"A picture of {width} x {height} pixels cannot show the sky. Use the whole fisheye view."
        )
    if exposures_s is not None and (
        len(exposures_s) != len(images) or not all(1e-9 <= exposure <= 1e6 for exposure in exposures_s)
    ):
        raise SunaheadError("A frame needs one positive exposure time in seconds for each picture, or none.")


def merge(images: Sequence[np.ndarray], exposures_s: Sequence[float] | None) -> np.ndarray:
    """Return radiance [height, width, 3] from a bracket in any order (Debevec and Malik, 1997).

    A radiance of 1 just clips the longest exposure.
    """
    order = np.argsort(exposures_s or [sum(cv2.mean(image)) for image in images], kind="stable")
    images = [images[index] for index in order]
    matches = match_values(images)
    log_ratios = np.diff(np.log(np.sort(exposures_s))) if exposures_s else estimate_log_ratios(matches)
    response = recover_response(matches, log_ratios)

    weights = np.tile(trust(VALUES) ** 2, (len(images), 1))
    # Where every picture is clipped the shortest exposure knows best; where all are black, the longest.
    weights[0, 128:] += 1e-4
    weights[-1, :128] += 1e-4
    weights += 1e-9
    log_exposures = np.append(0, np.cumsum(log_ratios))
    log_radiances = response - response[-1] + (log_exposures[-1] - log_exposures)[:, None]
    total, weight_sum = np.zeros((2, *images[0].shape), np.float32)
    for image, weight, log_radiance in zip(images, weights, log_radiances, strict=True):
        total += cv2.LUT(image, (weight * log_radiance).astype(np.float32))
        weight_sum += cv2.LUT(image, weight.astype(np.float32))
    return np.exp(np.clip(total / weight_sum, -30, 30))


def tone_map(radiance: np.ndarray) -> np.ndarray:
    """Return uint8 RGB through one fixed curve, x / (1 + x), exposed as a sky camera would expose it."""
    step = math.ceil(len(radiance) / 256)
    brightness = radiance[::step, ::step].mean(-1)
    # Neither the black corners around the fisheye nor the sun's own disc should move the exposure.
    sky = brightness[brightness >= np.percentile(brightness, 90) / 100]
    median, *highlights = np.percentile(sky, [50, *HIGHLIGHT_PERCENTILES])
    highlight = np.exp(np.log(highlights).mean())
    metered = min(math.sqrt(np.minimum(sky, highlight).mean() * highlight), MAX_METERED_OVER_MEDIAN * median)
    level = radiance * np.float32(METERED_LEVEL / max(metered, DARKEST_METERED))
    return np.rint(255 * (level / (1 + level)) ** (1 / GAMMA)).astype(np.uint8)


def _reduce(image: np.ndarray, width: int, height: int) -> np.ndarray:
    """Average over areas, by halves while possible: OpenCV halves several times faster than it scales."""
    while len(image) >= 3 * height and not (image.shape[0] % 2 or image.shape[1] % 2):
        image = cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)
