"""Taking what the camera and the meter have, and passing it to the forecasters and the archive."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from sunahead.cameras import Camera
from sunahead.config.site import Site
from sunahead.faults import Fault
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.message import format_time
from sunahead.meters import Meter
from sunahead.meters.feed import silence, usual_gap_s
from sunahead.observations import Frame, Reading, to_datetime, to_seconds
from sunahead.solar.sun import sun_direction

# A forecaster would hold a later input until its time came, and then take it for news.
MAX_AHEAD_S = 120
FAULT_SHOWN_S = 120
CAMERA_WAKES_AT = -0.1  # the sine of the sun's elevation: civil twilight


class Source:
    """The record of one camera or meter."""

    def __init__(self) -> None:
        self.accepted = self.faults = 0
        self.latest_s: float | None = None
        self._fault: tuple[float, str] | None = None

    def accept(self, now_s: float, time_s: float) -> None:
        self.accepted += 1
        # A backlog comes out of order, and after the clock is set back the latest lies in the future.
        if self.latest_s is None or not time_s < self.latest_s <= now_s + MAX_AHEAD_S:
            self.latest_s = time_s

    def blame(self, now_s: float, fault: Fault) -> None:
        self.faults, self._fault = self.faults + fault.count, (now_s, fault.message)

    def recent_fault(self, now_s: float) -> str | None:
        return self._fault[1] if self._fault and 0 <= now_s - self._fault[0] < FAULT_SHOWN_S else None

    def summary(self) -> dict[str, Any]:
        latest = None if self.latest_s is None else format_time(to_datetime(self.latest_s))
        return {"accepted": self.accepted, "faults": self.faults, "latest": latest}


class Inputs:
    def __init__(self, site: Site, camera: Camera | None, meter: Meter | None) -> None:
        self._site, self._camera, self._meter = site, camera, meter
        self.sources = {name: Source() for name, device in [("camera", camera), ("meter", meter)] if device}
        self._heard_s: deque[float] = deque(maxlen=3)  # when readings last came, or the watch for them began

    def take_frames(self, now_s: float, forecasters: Sequence[Forecaster]) -> list[Frame]:
        """Poll the camera, and return the frames that were taken. At night there are none."""
        if self._camera is None:
            return []
        if self._sun_height(now_s) < CAMERA_WAKES_AT:
            if self._site.camera.folder:  # pictures keep coming, and may have to be deleted
                self._camera.poll(to_datetime(now_s))
                self._camera.faults.take()
            return []
        now, source, taken = to_datetime(now_s), self.sources["camera"], []
        frames, faults = self._camera.poll(now), self._camera.faults.take()
        for frame in frames:
            time_s = to_seconds(frame.time) - self._site.camera.clock_ahead_s
            if time_s > now_s + MAX_AHEAD_S:
                faults.append(_from_the_future("frame", time_s - now_s))
            elif all([forecaster.add_frame(frame) for forecaster in forecasters]):  # noqa: C419 (feed each)
                source.accept(now_s, time_s)
                taken.append(frame)
            else:
                source.blame(now_s, Fault("rejected", "A frame cannot show a sky. Run `sunahead doctor`."))
        for fault in faults:
            source.blame(now_s, fault)
            for forecaster in forecasters if fault.kind != "unreachable" else ():
                forecaster.skip_frame(
                    now, Flag.CAMERA_FROZEN if fault.kind == "frozen" else Flag.FRAME_SKIPPED
                )
        return taken

    def latest_frame(self, frames: Sequence[Frame]) -> Frame | None:
        """Return the newest of frames just taken, unless a newer one came before them."""
        frame = max(frames, key=lambda frame: frame.time)
        time_s = to_seconds(frame.time) - self._site.camera.clock_ahead_s
        return frame if time_s == self.sources["camera"].latest_s else None

    def take_readings(self, now_s: float, forecasters: Sequence[Forecaster]) -> list[Reading]:
        """Poll the meter, and return the readings that were taken."""
        if self._meter is None:
            return []
        now, source, taken = to_datetime(now_s), self.sources["meter"], []
        readings, faults = self._meter.poll(now), self._meter.faults.take()
        if not self._heard_s or any(math.isfinite(reading.value) for reading in readings):
            self._heard_s.append(now_s)
        for reading in readings:
            time_s = to_seconds(reading.time)
            if time_s > now_s + MAX_AHEAD_S:
                faults.append(_from_the_future("reading", time_s - now_s))
            elif all([forecaster.add_reading(reading) for forecaster in forecasters]):  # noqa: C419
                if math.isfinite(reading.value):  # else only a sensor beside the meter was read
                    source.accept(now_s, time_s)
                taken.append(reading)
            else:
                reason = f"The reading {reading.value:g} is impossible at this site. Check meter.unit."
                source.blame(now_s, Fault("rejected", reason))
        for fault in faults:
            source.blame(now_s, fault)
            for forecaster in forecasters if fault.kind == "rejected" else ():
                forecaster.skip_reading(now)
        return taken

    def problem(self, name: str, now_s: float) -> str | None:
        """Return a source's recent fault. At night none counts: inverters sleep and pictures are black."""
        if self._sun_height(now_s) <= 0:
            return None
        silent = self._meter_silence(now_s) if name == "meter" else None
        return " ".join(filter(None, [silent, self.sources[name].recent_fault(now_s)])) or None

    def _meter_silence(self, now_s: float) -> str | None:
        """A broker withholds messages without a word, and a logger just stops, so neither leaves a fault."""
        heard_s, settings = self._heard_s, self._site.meter
        if not heard_s or not (settings.mqtt or settings.csv):
            return None
        if now_s - heard_s[-1] < usual_gap_s(heard_s) + 60 * self._site.forecast.meter_stale_min:
            return None
        return f"No reading for {(now_s - heard_s[-1]) // 60:.0f} minutes. {silence(settings)}"

    def _sun_height(self, now_s: float) -> float:
        return float(sun_direction(self._site.site, now_s)[2])


def _from_the_future(item: str, ahead_s: float) -> Fault:
    return Fault("rejected", f"A {item} is stamped {ahead_s:.0f} s ahead. Check its source's clock and zone.")
