"""What every kind of source is reduced to, so that any of them can be added to any other."""

from dataclasses import dataclass
from typing import Literal, Protocol

from sunahead.faults import Fault

FRESH_S = 120  # how long a measurement stands for the present: a source that reports each minute may skip one
FIRST_SAMPLE_S = 90  # how long after the start a source may take before it counts as silent

# sleeping: for want of light. stopped: off, on standby, starting or shutting down.
State = Literal["running", "sleeping", "stopped", "fault"]


@dataclass(frozen=True)
class Sample:
    """One source's number, scaled to its unit. Only SunSpec inverters tell more than the first two fields."""

    value: float
    throttled: bool = False  # it says that it is held back
    state: State | None = None
    limit_fraction: float | None = None  # its own limit, as a share of max_kw
    max_kw: float | None = None  # the most that it is set to give
    rating_kw: float | None = None  # its AC nameplate


class Channel(Protocol):
    name: str  # as a message calls it

    def latest(self, now_s: float) -> Sample | Fault | None:
        """Return the present sample or why there is none, or None while the first is still awaited."""
