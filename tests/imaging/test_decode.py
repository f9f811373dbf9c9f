import contextlib
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image

from sunahead.errors import SunaheadError
from sunahead.imaging.decode import FORMATS, MAX_IMAGE_BYTES, decode_image

PIXELS = np.random.default_rng(0).integers(0, 256, (48, 64, 3), np.uint8)


def encoded(image=PIXELS, kind="JPEG", **options):
    stream = io.BytesIO()
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(stream, kind, **options)
    return stream.getvalue()


@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_comes_out_as_rgb(kind):
    image = decode_image(encoded(Image.new("RGB", (64, 48), (200, 100, 20)), kind))
    assert (image.shape, image.dtype) == ((48, 64, 3), np.uint8)
    assert image[9, 9].tolist() == pytest.approx([200, 100, 20], abs=3)


@pytest.mark.parametrize(("mode", "colour"), [("L", 90), ("RGBA", (90, 90, 90, 7)), ("I;16", 90 * 257)])
def test_grey_alpha_and_16_bits(mode, colour):
    assert decode_image(encoded(Image.new(mode, (8, 8), colour), "PNG"))[0, 0].tolist() == [90, 90, 90]


def test_orientation_is_ignored():
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    assert np.array_equal(decode_image(encoded(exif=exif)), decode_image(encoded()))


@pytest.mark.parametrize(("needed", "height"), [(None, 48), (500, 48), (25, 48), (24, 24), (7, 12), (1, 6)])
def test_a_jpeg_is_reduced_but_never_below_the_height_needed(needed, height):
    assert decode_image(encoded(), needed).shape[0] == height


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.95])
def test_a_truncated_picture_is_refused(kind, share):
    data = encoded(kind=kind)
    with pytest.raises(SunaheadError):
        decode_image(data[: int(share * len(data))], 12)


def test_zeros_may_follow_a_jpeg_but_not_replace_its_end():
    data = encoded()
    assert np.array_equal(decode_image(data + bytes(500)), decode_image(data))
    with pytest.raises(SunaheadError, match="truncated"):
        decode_image(data[:1500] + bytes(50000))


@pytest.mark.parametrize("side", [7100, 10000, 60000])
def test_too_many_pixels_are_refused_from_the_header(side):
    with pytest.raises(SunaheadError, match="50 megapixels"):
        decode_image(f"P6 {side} {side} 255 ".encode())


def test_too_many_bytes_or_scans_are_refused():
    with pytest.raises(SunaheadError, match="64 MB"):
        decode_image(bytes(MAX_IMAGE_BYTES + 1))
    data = encoded(progressive=True)
    with pytest.raises(SunaheadError, match="scans"):
        decode_image(data[:-2] + data[data.rindex(b"\xff\xda") : -2] * 300 + data[-2:])


@given(st.sampled_from(FORMATS), st.dictionaries(st.integers(0, 700), st.integers(0, 255), max_size=6))
def test_any_damage_gives_a_picture_or_a_message(kind, changes):
    data = bytearray(encoded(kind=kind))
    for at, byte in changes.items():
        data[at] = byte
    with contextlib.suppress(SunaheadError):
        image = decode_image(bytes(data))
        assert (image.shape[2], image.dtype) == (3, np.uint8)
