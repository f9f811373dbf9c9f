"""Getting one frame or one reading, for a command that has no loop of its own."""

import time
from datetime import datetime, timezone
from typing import Protocol, TypeVar

from sunahead.errors import SunaheadError
from sunahead.faults import Faults

Item = TypeVar("Item")
POLL_S = 0.1


class Source(Protocol[Item]):
    faults: Faults

    def poll(self, now: datetime) -> list[Item]: ...


def now() -> datetime:
    return datetime.now(timezone.utc)


def first_from(source: Source[Item], what: str, wait_s: float) -> Item:
    """Return the newest item of the first poll that has any. Raises SunaheadError at the first fault."""
    deadline = time.monotonic() + wait_s
    while not (items := source.poll(now())):
        if faults := source.faults.take():
            raise SunaheadError(" ".join(fault.message for fault in faults))
        if time.monotonic() > deadline:
            raise SunaheadError(
                f"No {what} came within {wait_s:g} s. Check that the source sends them, and that the site "
                "file names the right topic or path. A broker's access list may also withhold a topic."
            )
        time.sleep(POLL_S)
    return items[-1]
