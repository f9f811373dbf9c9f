"""Reading pictures as their files hold them, and finding how many bits a camera really uses."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np

from sunahead.errors import SunaheadError
from sunahead.imaging.decode import MAX_IMAGE_BYTES, bits_used, decode_levels

SMALL_PX = 64
MAX_SQUEEZED_LEVEL = 63  # a camera that exposes for the sky passes this in some pixel of some frame
MIN_CONTRAST_LEVELS = 4  # between the sky and its surroundings; noise alone has less once it is smoothed


def read_levels(path: Path, min_height_px: int) -> np.ndarray:
    """Return a picture as RGB, uint8 or uint16, or raise SunaheadError."""
    try:
        if not path.is_file():  # opening a pipe would wait for ever
            raise SunaheadError("The file is missing.")
        with path.open("rb") as stream:
            return decode_levels(stream.read(min(path.stat().st_size, MAX_IMAGE_BYTES) + 1), min_height_px)
    except OSError as error:
        raise SunaheadError(f"{path}: {error.strerror}.") from None
    except SunaheadError as error:
        raise SunaheadError(f"{path}: {error}") from None


def common_bits(sample: Sequence[Sequence[Path]], given: str | None, notes: list[str]) -> int | None:
    """Return the depth of a recording from some of its frames, or None for ordinary 8-bit pictures.

    One depth for all keeps a frame at dusk as dark as it is.
    """
    if given is not None:
        if given not in map(str, range(2, 17)):
            raise SunaheadError(f"--frame-bits {given} is not a whole number from 2 to 16.")
        return int(given)
    tops, smoothed = [], []
    for path in (path for paths in sample for path in paths):
        with suppress(SunaheadError):  # it is reported when its turn comes
            picture = read_levels(path, SMALL_PX)
            tops.append(picture.max(keepdims=True))
            if picture.dtype == np.uint8 and picture.max() > MAX_SQUEEZED_LEVEL:
                return None
            smoothed.append(cv2.resize(picture, (16, 16), interpolation=cv2.INTER_AREA).max(axis=2))
    if (bits := bits_used(tops)) == 8:
        # 12 bits in 16, cut to the top 8 by some converter, leave 4. Only the sun may be brighter.
        if not smoothed or max(map(np.ptp, smoothed)) < MIN_CONTRAST_LEVELS:
            return None
        bits = int(max(np.quantile(each, 0.95) for each in smoothed)).bit_length()
        bits = max(bits, 4)
    if bits != 16:
        notes.append(
            f"The pictures use only {bits} of their bits, and are brightened. --frame-bits overrides."
        )
    return bits
