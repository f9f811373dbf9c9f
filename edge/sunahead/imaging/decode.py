"""From the bytes of a picture file to RGB pixels."""

import io
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

import cv2
import numpy as np
from PIL import Image, ImageFile, UnidentifiedImageError

from sunahead.errors import SunaheadError

FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "WEBP", "PPM")
MAX_IMAGE_BYTES = 64 * 2**20
MAX_PIXELS = 50_000_000
# Encoders write about ten. Each scan costs a pass over the whole picture, however short it is.
MAX_JPEG_SCANS = 256
SENSOR_BITS = (10, 12, 14, 16)  # cameras store these in 16-bit files, often without scaling them
_TOO_MANY_PIXELS = f"The picture has over {MAX_PIXELS // 10**6} megapixels. Lower the camera's resolution."


def decode_image(data: bytes, min_height_px: int | None = None) -> np.ndarray:
    """Return a picture as [height, width, 3] uint8 RGB, or raise SunaheadError.

    With `min_height_px`, a JPEG is decoded at 1/2, 1/4 or 1/8 of its size where it stays that tall, which
    is several times quicker. EXIF orientation is ignored: in a camera that points up it flips at random.
    """
    levels = decode_levels(data, min_height_px)
    return to_8_bits(levels, bits_used([levels]))


def bits_used(pictures: Sequence[np.ndarray]) -> int:
    """Return the depth of the sensor that gave these levels: 8 for 8-bit pictures."""
    deep = [int(picture.max()) for picture in pictures if picture.dtype != np.uint8]
    return next(bits for bits in SENSOR_BITS if max(deep) < 2**bits) if deep else 8


def to_8_bits(levels: np.ndarray, bits: int) -> np.ndarray:
    """Return uint8 levels in which the top of `bits` is white."""
    if levels.dtype == np.uint8 and bits >= 8:
        return levels
    top = np.minimum(levels, 2**bits - 1)
    return (top >> (bits - 8) if bits >= 8 else top * (255 // (2**bits - 1))).astype(np.uint8)


def decode_levels(data: bytes, min_height_px: int | None = None) -> np.ndarray:
    """As `decode_image`, but a 16-bit picture comes as uint16."""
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
            return np.dstack([np.asarray(image).clip(0, 65535).astype(np.uint16)] * 3)
        if image.format in ("PNG", "TIFF") and ";16" in str(image.tile[:1]):  # Pillow keeps the top 8 bits
            image.load()  # which finds damage
            flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR | cv2.IMREAD_IGNORE_ORIENTATION
            deep = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
            if deep is not None and deep.dtype == np.uint16:
                return cv2.cvtColor(deep, cv2.COLOR_BGR2RGB)
        return np.array(image if image.mode == "RGB" else image.convert("RGB"))


@contextmanager
def opened_image(stream: BinaryIO) -> Iterator[ImageFile.ImageFile]:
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
