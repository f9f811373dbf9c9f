"""From a user's file to text, whatever wrote it."""

import codecs
from pathlib import Path

from sunahead.errors import SunaheadError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_limited(path: Path, max_bytes: int, remedy: str) -> bytes:
    """Return the content of a file or a pipe, without reading on past `max_bytes`."""
    try:
        with path.open("rb") as stream:
            content = bytearray()
            too_large = path.stat().st_size > max_bytes
            while not too_large and (chunk := stream.read(2**20)):
                content += chunk
                too_large = len(content) > max_bytes
    except OSError as error:
        raise SunaheadError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if too_large:
        limit = f"{max_bytes >> 20} MB" if max_bytes >> 20 else f"{max_bytes >> 10} kB"
        raise SunaheadError(f"{path} is larger than the limit of {limit}. {remedy}")
    return bytes(content)


def unicode_encoding(content: bytes) -> str:
    """Return the encoding that a byte-order mark, or the zeros of UTF-16, declare; otherwise UTF-8."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:512:2], content[1:512:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"
