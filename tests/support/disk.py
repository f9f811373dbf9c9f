"""A disk that is full or read-only. Permissions cannot imitate that, since tests may run as root."""

import errno
import io
import os
from contextlib import contextmanager
from pathlib import Path

import pytest


class _FillingUp(io.FileIO):
    """As on a real disk, the file is created and part of the content gets written."""

    def write(self, content):
        super().write(content[: len(content) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@contextmanager
def failing_disk(folder, code):
    """Within the block, writes below `folder` fail with errno.ENOSPC or errno.EROFS."""

    def failing(real, is_write=lambda *_, **__: True):
        def call(path, *args, **options):
            if not (path.is_relative_to(folder) and is_write(path, *args, **options)):
                return real(path, *args, **options)
            if code == errno.ENOSPC and real.__name__ == "open":
                return _FillingUp(path, *args[:1])
            raise OSError(code, os.strerror(code), str(path))

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Path, "open", failing(Path.open, lambda _, mode="r", *__, **___: mode not in ("r", "rb"))
        )
        patch.setattr(Path, "mkdir", failing(Path.mkdir, lambda path, *_, **__: not path.exists()))
        if code == errno.EROFS:
            patch.setattr(Path, "replace", failing(Path.replace))
            patch.setattr(Path, "unlink", failing(Path.unlink))
        yield
