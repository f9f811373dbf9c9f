"""Where the service gets the time, and whether that time can be trusted."""

import ctypes
import sys
import threading
import time
from typing import Protocol

TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised to a reliable server
STEP_S = 10.0  # time daemons slew smaller errors away, and they matter little to a one-minute forecast


class Clock(Protocol):
    tick_s: float  # how often the service looks at its inputs

    def now_s(self) -> float:
        """Seconds since 1970 UTC. It may step."""

    def monotonic_s(self) -> float: ...

    def synchronised(self) -> bool | None: ...

    def wait(self, duration_s: float, stop: threading.Event) -> None: ...


class SystemClock:
    tick_s = 1.0

    def now_s(self) -> float:
        return time.time()

    def monotonic_s(self) -> float:
        return time.monotonic()

    def synchronised(self) -> bool | None:
        return is_synchronised()

    def wait(self, duration_s: float, stop: threading.Event) -> None:
        stop.wait(duration_s)


class SimulatedClock:
    """Moves only when waited on: `speed` simulated seconds to the second, or with None at once."""

    def __init__(self, start_s: float, speed: float | None = None, tick_s: float = 60.0) -> None:
        self.start_s, self.tick_s, self.in_sync = start_s, tick_s, True
        self._speed, self._elapsed_s, self._woke_s = speed, 0.0, time.monotonic()

    def now_s(self) -> float:
        return self.start_s + self._elapsed_s

    def monotonic_s(self) -> float:
        return self._elapsed_s

    def synchronised(self) -> bool | None:
        return self.in_sync

    def wait(self, duration_s: float, stop: threading.Event) -> None:
        if self._speed:
            stop.wait(self._woke_s + duration_s / self._speed - time.monotonic())
            self._woke_s = time.monotonic()
        self._elapsed_s += duration_s


class StepDetector:
    """Notices the time of day jumping against the monotonic clock."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._offset_s = clock.now_s() - clock.monotonic_s()
        self.count = 0

    def step_s(self) -> float:
        """Return how far the clock has jumped since the last call, or 0."""
        before_s, self._offset_s = self._offset_s, self._clock.now_s() - self._clock.monotonic_s()
        if abs(self._offset_s - before_s) < STEP_S:
            return 0.0
        self.count += 1
        return self._offset_s - before_s


def is_synchronised() -> bool | None:
    """Return whether a time daemon has told the kernel that the clock is right, or None if it cannot say."""
    if sys.platform != "linux":
        return None
    # A zeroed struct timex, which is 208 bytes on 64-bit systems, only reads the state.
    state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))
    return None if state < 0 else state != TIME_ERROR
