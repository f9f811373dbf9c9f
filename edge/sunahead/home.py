"""Paths as people type them."""

from pathlib import Path


def expand_home(path: Path | str) -> Path:
    """Expand a leading `~` as a shell does: `~mask.png`, which names no user, is a plain file name."""
    try:
        return Path(path).expanduser()
    except (RuntimeError, ValueError):
        return Path(path)
