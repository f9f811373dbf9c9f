"""Keeping a command's output off its inputs."""

from collections.abc import Iterable
from pathlib import Path

from sunahead.errors import SunaheadError


def check_output(out: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, an output file that is a folder or one of the inputs."""
    if out.is_dir():
        raise SunaheadError(f"{out} is a folder. Name the file to write.")
    if out.is_file() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise SunaheadError(f"{out} is also an input and would be lost. Name another file to write.")
