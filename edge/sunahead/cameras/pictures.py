"""What every camera's pictures go through before they become a frame."""

import zlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np

from sunahead.errors import SunaheadError
from sunahead.imaging.hdr import develop
from sunahead.observations import Frame

MAX_HEIGHT_PX = 1024  # ample for calibration and the archive, and it bounds a frame's memory
BLACK, CLIPPED = 8, 240
FROZEN = "The camera sent the same picture again. Restart it, or check what produces its snapshots."


class BadPicture(SunaheadError):
    """The camera answered, but with nothing that can be used."""


@dataclass(frozen=True, eq=False)
class Capture:
    """A frame without its time."""

    images: tuple[np.ndarray, ...]
    exposures_s: tuple[float, ...] | None = None


def shrink(image: np.ndarray) -> np.ndarray:
    """Halve a picture by area averaging until it is at most MAX_HEIGHT_PX high."""
    while len(image) > MAX_HEIGHT_PX and image.shape[1] > 1:
        image = cv2.resize(image, (image.shape[1] // 2, len(image) // 2), interpolation=cv2.INTER_AREA)
    return image


def to_jpeg(frame: Frame) -> bytes:
    picture = cv2.cvtColor(develop(frame), cv2.COLOR_RGB2BGR)
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tobytes()


def middle(image: np.ndarray) -> np.ndarray:
    """Return the part of a fisheye picture that is surely sky: no black corner and no printed clock."""
    height, width = image.shape[:2]
    return image[height // 5 : height - height // 5, width // 5 : width - width // 5]


def checked_bracket(images: Sequence[np.ndarray], exposures_s: Sequence[float], key: str) -> Capture:
    """For cameras that do not report each frame's exposure: refuse a bracket that does not get brighter."""
    levels = [float(middle(image)[::4, ::4].mean()) for image in images]
    for (darker, brighter), (shorter, longer) in zip(pairwise(levels), pairwise(exposures_s), strict=True):
        comparable = max(darker, brighter) > BLACK and min(darker, brighter) < CLIPPED
        # Even through a flat tone curve, doubling the exposure adds a few per cent.
        if comparable and brighter <= darker * (longer / shorter) ** 0.03:
            raise BadPicture(
                f"The picture got no brighter from {shorter * 1e6:.0f} to {longer * 1e6:.0f} microseconds. "
                f"Raise {key}.settle_frames, or choose {key}.exposures_us within the camera's range."
            )
    return Capture(tuple(images), tuple(exposures_s))


class Repeats:
    """Notices a camera that is stuck on one picture, or cycles through a few old buffers."""

    def __init__(self) -> None:
        self._recent: deque[list[int]] = deque(maxlen=16)

    def seen_before(self, images: Sequence[np.ndarray]) -> bool:
        skies = [np.ascontiguousarray(middle(image)) for image in images]
        if all(sky.max() <= BLACK for sky in skies):
            return False  # a working camera repeats itself in the dark
        sums = [zlib.crc32(sky.data) for sky in skies]
        if sums in self._recent:
            return True
        self._recent.append(sums)
        return False
