"""From the bytes of a picture file to RGB pixels."""

import io
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
from PIL import Image, UnidentifiedImageError

from sunahead.errors import SunaheadError

FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "WEBP", "PPM")
MAX_IMAGE_BYTES = 64 * 2**20
MAX_PIXELS = 50_000_000
# Encoders write about ten. Each scan costs a pass over the whole picture, however short it is.
MAX_JPEG_SCANS = 256
_TOO_MANY_PIXELS = f"The picture has over {MAX_PIXELS // 10**6} megapixels. Lower the camera's resolution."


def decode_image(data: bytes, min_height_px: int | None = None) -> np.ndarray:
    """Return a picture as [height, width, 3] uint8 RGB, or raise SunaheadError.

    With `min_height_px`, a JPEG is decoded at 1/2, 1/4 or 1/8 of its size where it stays that tall, which
    is several times quicker. EXIF orientation is ignored: in a camera that points up it flips at random.
    """
    if len(data) > MAX_IMAGE_BYTES:
        raise SunaheadError(f"The picture is over {MAX_IMAGE_BYTES >> 20} MB. Lower the camera's resolution.")
    if data.startswith(b"\xff\xd8"):
        # A power cut can leave zeros in place of the file's end, and the decoder would take them for pixels.
        data = data.rstrip(b"\0")
    with opened_image(io.BytesIO(data)) as image:
        if image.info.get("progressive") and data.count(b"\xff\xda") > MAX_JPEG_SCANS:
            raise SunaheadError(f"The picture has over {MAX_JPEG_SCANS} scans. Save it as a baseline JPEG.")
        if min_height_px is not None:
            image.draft("RGB", (1, min_height_px))
        if image.mode.startswith("I"):  # 16-bit grey, which `convert` would clip instead of scaling
            return np.dstack([(np.asarray(image) >> 8).astype(np.uint8)] * 3)
        return np.array(image if image.mode == "RGB" else image.convert("RGB"))


@contextmanager
def opened_image(stream: BinaryIO) -> Iterator[Image.Image]:
    """Yield a picture with only its header read. Damage met inside the block raises SunaheadError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Pillow warns of odd metadata, and of sizes refused below
            with Image.open(stream, formats=FORMATS) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise SunaheadError(_TOO_MANY_PIXELS)
                yield image
    except Image.DecompressionBombError:
        raise SunaheadError(_TOO_MANY_PIXELS) from None
    except UnidentifiedImageError:
        raise SunaheadError(f"Not a picture in one of the formats {', '.join(FORMATS)}.") from None
    except (OSError, ValueError, TypeError, SyntaxError, EOFError, OverflowError, struct.error) as error:
        raise SunaheadError(f"The picture is truncated or damaged ({error}).") from None
