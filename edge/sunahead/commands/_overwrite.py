"""Refusing, before any work is done, an output that cannot be written or would replace an input."""

import os
from collections.abc import Iterable
from pathlib import Path

from sunahead.errors import SunaheadError


def check_output(out: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse an output file that is a folder or one of the inputs, or whose folder cannot be written."""
    if out.is_dir():
        raise SunaheadError(f"{out} is a folder. Name the file to write.")
    if out.is_file() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise SunaheadError(f"{out} is also an input and would be lost. Name another file to write.")
    if out.is_file() or not out.exists():  # a pipe or /dev/stdout is written in place
        check_output_folder(out.resolve().parent)


def check_output_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to."""
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise SunaheadError(f"{nearest} is a file, where a folder is needed. Name another place to write.")
    if not os.access(nearest, os.W_OK):
        raise SunaheadError(
            f"You may not write to {nearest}. Name another place, or put sudo before the command."
        )
