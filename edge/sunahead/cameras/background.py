"""Polling a camera in a thread, so that a slow capture or a hung network share holds nothing else up."""

import time
from concurrent.futures import Future, wait
from datetime import datetime
from threading import Thread

from sunahead.cameras.interface import Camera
from sunahead.faults import Faults
from sunahead.observations import Frame


class BackgroundCamera:
    """A poll that is not done after `wait_s` goes on, and a later one returns its frames.

    One that lasts over `stuck_s` is reported with the message `stuck`, until it ends.
    """

    def __init__(self, camera: Camera, wait_s: float, stuck_s: float, stuck: str) -> None:
        self.faults = Faults()
        self._camera, self._wait_s, self._stuck_s, self._stuck = camera, min(wait_s, stuck_s), stuck_s, stuck
        self._polling: Future[list[Frame]] | None = None
        self._stuck_at_s = 0.0  # on the monotonic clock

    def poll(self, now: datetime) -> list[Frame]:
        if self._polling is None:
            self._stuck_at_s, polling = time.monotonic() + self._stuck_s, Future[list[Frame]]()
            # Not an executor's thread: Python joins those at exit, and a read from a hung share never ends.
            Thread(target=self._poll_into, args=(polling, now), name="camera", daemon=True).start()
            self._polling = polling
            wait([polling], self._wait_s)
        if not self._polling.done():
            if time.monotonic() >= self._stuck_at_s:
                self.faults.add("unreachable", self._stuck)
                self._stuck_at_s = time.monotonic() + self._stuck_s
            return []
        done, self._polling = self._polling, None
        for fault in self._camera.faults.take():
            self.faults.add(fault.kind, fault.message, fault.count)
        return done.result()

    def close(self) -> None:
        if self._polling:
            wait([self._polling], max(self._stuck_at_s - time.monotonic(), 0))
        self._camera.close()

    def _poll_into(self, polling: Future[list[Frame]], now: datetime) -> None:
        try:
            polling.set_result(self._camera.poll(now))
        except Exception as error:  # raised again in the caller's thread
            polling.set_exception(error)
