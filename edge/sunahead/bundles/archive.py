"""The zip layer of a bundle, read as if a stranger had made it. Nothing is ever unpacked to disk."""

import hashlib
import io
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath

from sunahead.atomic import replacing
from sunahead.errors import SunaheadError

MB = 1_000_000
MAX_BYTES = 2000 * MB  # packed or unpacked; one ONNX graph cannot exceed 2 GiB either
MAX_FILES = 2000
_MAX_INDEX_BYTES = 1 * MB
_BLOCK_BYTES = 256 * 1024
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OverflowError)
_DAMAGED = "Copy or export it again."


class BundleError(SunaheadError):
    """A bundle is refused. The message goes on from the bundle's name, which `naming` adds."""


@contextmanager
def naming(bundle: object) -> Iterator[None]:
    """Put the bundle's name in front of a refusal."""
    try:
        yield
    except BundleError as error:
        raise BundleError(f"{bundle} {error}") from None


class _BoundedFile(io.FileIO):
    """zipfile parses the index in one read of whatever size the archive claims; this caps that read."""

    def read(self, size: int | None = -1) -> bytes:
        if size is not None and size > _MAX_INDEX_BYTES:
            raise BundleError(f"lists more than the {MAX_FILES} files that a bundle may hold.")
        return super().read(-1 if size is None else size)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_SET and offset < 0:  # otherwise an OSError, which would blame the disk
            raise zipfile.BadZipFile("an offset lies before the start of the file")
        return super().seek(offset, whence)


class Archive:
    def __init__(self, archive: zipfile.ZipFile, max_bytes: int) -> None:
        self._archive = archive
        self.sizes: dict[str, int] = {}
        if len(archive.infolist()) > MAX_FILES:
            raise BundleError(f"lists more than the {MAX_FILES} files that a bundle may hold.")
        for entry in archive.infolist():
            name = entry.filename
            path = PureWindowsPath(name)  # knows both separators, and drives
            if path.anchor or ".." in path.parts:
                raise BundleError(f"holds the path {name[:80]!r}, which leaves its folder. Do not use it.")
            if name in self.sizes:
                raise BundleError(f"holds {name[:80]!r} twice. {_DAMAGED}")
            # Python cannot bound the output of the other methods.
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or entry.flag_bits & 1:
                raise BundleError("is encrypted, or packed by another method than deflate. Export it again.")
            if not name.endswith("/"):
                self.sizes[name] = entry.file_size
        check_size("unpacks to", sum(self.sizes.values()), max_bytes)

    def read(self, name: str) -> bytes:
        """Return a file. zipfile stops at the size in `sizes`, however much the packed data would give."""
        content = io.BytesIO()
        try:
            with self._archive.open(name) as stream:
                while block := stream.read(_BLOCK_BYTES):
                    content.write(block)
        except _ZIP_ERRORS:
            raise BundleError(f"is damaged or altered: {name[:80]!r} does not unpack. {_DAMAGED}") from None
        return content.getvalue()


def check_size(verb: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise BundleError(
            f"{verb} {size / MB:.1f} MB, past the limit of {max_bytes / MB:g} MB. Export a smaller model"
            + ("." if max_bytes == MAX_BYTES else ", or raise updates.max_bundle_mb in the site file.")
        )


@contextmanager
def open_archive(path: Path, max_bytes: int) -> Iterator[Archive]:
    if not path.is_file():
        raise BundleError(
            f"{'is not a file' if path.exists() else 'does not exist'}. "
            "Give the path of a file written by `sunahead export`."
        )
    check_size("is", path.stat().st_size, max_bytes)
    with _BoundedFile(path) as file:
        try:
            archive = zipfile.ZipFile(file)
        except _ZIP_ERRORS:
            file.seek(0)
            if b"PK\x03\x04".startswith(file.read(4)):
                raise BundleError(f"is truncated or damaged. {_DAMAGED}") from None
            raise BundleError("is not a model bundle. `sunahead export` writes one.") from None
        with archive:
            yield Archive(archive, max_bytes)


def write_archive(files: Mapping[str, bytes], path: Path) -> None:
    """The same files always give the same bytes, since every entry has zip's earliest date."""
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def file_sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()
