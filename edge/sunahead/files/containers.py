"""From a file, a folder or an archive to the text tables inside it."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from sunahead.errors import SunaheadError
from sunahead.files.folders import files_below
from sunahead.files.table import NoTableError
from sunahead.files.workbooks import TooLargeError, workbook_sheets
from sunahead.text_files import read_limited

MAX_FILE_BYTES = 256 * 2**20  # of a file, packed or unpacked
MAX_UNPACKED_BYTES = 2**30  # of all that one archive holds
MAX_MEMBERS, MAX_DEPTH = 20_000, 3
SPLIT_IT = "Split it, and give the folder that holds the parts."
# Loggers invent their own extensions, so every file is tried but these.
_NO_TABLES = {
    *(".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".webp", ".ppm", ".gif", ".svg", ".mp4", ".avi"),
    *(".jsonl", ".yaml", ".yml", ".toml", ".ini", ".md", ".py", ".bundle", ".npz", ".npy", ".pdf", ".html"),
}
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
# zipfile raises RuntimeError for a password, and its subclass NotImplementedError for an unknown method.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)


@dataclass(frozen=True)
class Document:
    path: Path  # goes on below an archive or a workbook, as if that were a folder
    content: bytes
    error: SunaheadError | None = None  # why it could not be opened


def documents(path: Path) -> Iterator[Document]:
    """Yield one table at a time. Raise TooLargeError past a limit."""
    if not path.is_dir():
        yield from _Unpacker()(path, read_limited(path, MAX_FILE_BYTES, SPLIT_IT))
        return
    for file in files_below(path):
        if _may_be_table(file.relative_to(path)) and file.is_file():
            try:
                content = read_limited(file, MAX_FILE_BYTES, SPLIT_IT)
            except SunaheadError as error:
                if file.suffix.lower() in (".csv", ".tsv"):
                    raise
                yield Document(file, b"", NoTableError(str(error)))
            else:
                yield from _Unpacker()(file, content)


def _may_be_table(path: Path) -> bool:
    is_hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)
    suffixes = [suffix.lower() for suffix in path.suffixes if suffix not in (".gz", ".xz", ".bz2")]
    is_ours = path.name in ("archive.json", "Thumbs.db")
    return not (is_hidden or is_ours or _NO_TABLES.intersection(suffixes[-1:]))


class _Unpacker:
    """Opens one file on disk, by its content whatever its name, and counts all that comes out of it."""

    def __init__(self) -> None:
        self._bytes = self._members = 0

    def __call__(self, path: Path, content: bytes, depth: int = 0) -> Iterator[Document]:
        try:
            if (sheets := workbook_sheets(content, MAX_FILE_BYTES)) is not None:
                for name, text in sheets.items():
                    yield Document(path / name if len(sheets) > 1 else path, text)
            elif (members := self._members_of(path, content)) is None:
                yield Document(path, content)
            elif depth == MAX_DEPTH:
                raise TooLargeError(f"archives lie more than {MAX_DEPTH} deep in one another. Unpack them.")
            else:
                for member, opener in members:
                    yield from self(member, self._read(opener), depth + 1)
        except TooLargeError as error:
            raise TooLargeError(f"{path}: {error}" if depth == 0 else str(error)) from None
        except SunaheadError as error:
            yield Document(path, content, error)
        except _DAMAGE as error:
            cause = f"it cannot be unpacked ({str(error)[:100]}). Fetch it again, or unpack it yourself."
            yield Document(path, content, SunaheadError(cause))

    def _members_of(self, path: Path, content: bytes) -> list[tuple[Path, Callable[[], Any]]] | None:
        for start, opener in _STREAMS.items():
            if content.startswith(start):
                inner = path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path
                return [(inner, partial(opener, io.BytesIO(content)))]
        entries: list[tuple[str, int, Callable[[], Any]]]
        if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            archive = zipfile.ZipFile(io.BytesIO(content))
            entries = [(e.filename, e.file_size, partial(archive.open, e)) for e in archive.infolist()]
        elif content[257:262] == b"ustar":
            tar = tarfile.open(fileobj=io.BytesIO(content), mode="r:")  # noqa: SIM115
            entries = [(e.name, e.size, partial(tar.extractfile, e)) for e in tar if e.isfile()]
        else:
            return None
        self._members += len(entries)
        if self._members > MAX_MEMBERS:
            raise TooLargeError(f"it holds more than {MAX_MEMBERS:,} files. Unpack it, and give the folder.")
        members, declared = [], 0
        for name, size, open_member in sorted(entries, key=lambda entry: entry[0]):
            inner = Path(*(part for part in name.replace("\\", "/").split("/") if part != ".."))
            if not name.endswith("/") and _may_be_table(inner):
                declared += size
                self._check(size, self._bytes + declared)
                members.append((path / inner, open_member))
        return members

    def _read(self, opener: Callable[[], IO[bytes]]) -> bytes:
        content = io.BytesIO()
        with opener() as stream:
            while chunk := stream.read(2**20):
                self._bytes += content.write(chunk)
                self._check(content.tell(), self._bytes)
        return content.getvalue()

    def _check(self, file_bytes: int, all_bytes: int) -> None:
        if file_bytes > MAX_FILE_BYTES or all_bytes > MAX_UNPACKED_BYTES:
            limits = f"{MAX_FILE_BYTES >> 20} MB a file and {MAX_UNPACKED_BYTES >> 20} MB in all"
            raise TooLargeError(f"unpacked, it is larger than the limit of {limits}. {SPLIT_IT}")
