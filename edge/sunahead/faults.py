"""What went wrong in a camera or a meter, kept until the service collects it."""

from dataclasses import dataclass
from typing import Literal

# unreachable: nothing arrived. rejected: something arrived and was skipped. frozen: the same picture again.
Kind = Literal["unreachable", "rejected", "frozen"]


@dataclass(frozen=True)
class Fault:
    kind: Kind
    message: str  # cause and remedy of the latest one; never holds a secret
    count: int = 1


class Faults:
    """One entry for each kind, so that a flood of bad input takes no memory."""

    def __init__(self) -> None:
        self._latest: dict[Kind, Fault] = {}

    def add(self, kind: Kind, message: str, count: int = 1) -> None:
        earlier = self._latest[kind].count if kind in self._latest else 0
        self._latest[kind] = Fault(kind, message, earlier + count)

    def take(self) -> list[Fault]:
        """Return the faults since the last call."""
        faults, self._latest = list(self._latest.values()), {}
        return faults
