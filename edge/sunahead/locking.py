"""Taking turns between processes, in a way that a killed one cannot block."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Event

from sunahead.errors import SunaheadError

POLL_S = 0.05


class Stopped(SunaheadError):
    """Long work was told to end early, which says nothing about its input."""

    def __init__(self) -> None:
        super().__init__("The work was stopped before its end. Run the command again.")


@contextmanager
def locked(path: Path, stop: Event | None = None) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if (stop or Event()).wait(POLL_S):
                    raise Stopped from None
        yield
