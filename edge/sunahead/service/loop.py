"""The service: one thread that looks at the inputs every tick and issues a forecast every minute."""

import logging
import math
import threading
import time
from contextlib import ExitStack, closing, suppress
from importlib.metadata import version
from typing import Any

from sunahead.cameras import Camera, open_camera
from sunahead.config.site import Site
from sunahead.delivery.keeper import ModelKeeper
from sunahead.errors import SunaheadError
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.message import INTERVAL_S, Forecast, format_time
from sunahead.meters import Meter, open_meter
from sunahead.observations import to_datetime, to_seconds
from sunahead.outputs.backlog import Backlog
from sunahead.outputs.publisher import Publisher
from sunahead.service.archive import ArchiveWriter
from sunahead.service.clock import Clock, StepDetector
from sunahead.service.inputs import Inputs
from sunahead.service.logs import log_forecast
from sunahead.service.memory import keep_large_arrays_off_the_heap, release_free_memory
from sunahead.service.problems import Problems
from sunahead.service.state import LearnedState, RecentInputs, held_alone, site_folder
from sunahead.solar.plant import Plant
from sunahead.statuspage.server import StatusPage
from sunahead.watchdog import notify

FIRST_CONNECTION_S = 3
METER_WAIT_TICKS = 0.1  # a quick Modbus device is read within the tick; a slow one never holds it up
SAVE_EVERY_CYCLES = 15
TRIM_EVERY_CYCLES = 10
MAX_FAILED_CYCLES = 3  # then the watchdog goes unfed, and systemd starts a fresh process
UNSYNCHRONISED = (
    "The clock is not synchronised, so forecasts are flagged and nothing is archived. "
    "Give this device an NTP server or, if its time is right, set device.check_clock to false."
)
log = logging.getLogger(__name__)


class Service:
    """Opens everything the site file names. A `camera` or `meter` given here takes the place of the file's.

    Only bad settings raise. Once it is running, a part that fails is reported and the others go on.
    """

    def __init__(self, site: Site, clock: Clock, camera: Camera | None = None, meter: Meter | None = None):
        keep_large_arrays_off_the_heap()
        self._site, self._clock, self._version = site, clock, version("sunahead")
        self._problems, self._steps = Problems(), StepDetector(clock)
        self._started_s, self._due_s = clock.monotonic_s(), _minute_of(clock.now_s())
        self._stepped = False
        self._failed_cycles = self.cycles = self.missed_cycles = 0
        folder = site_folder(site)
        with ExitStack() as stack:
            stack.enter_context(held_alone(folder))
            if site.mqtt.broker is None:
                from sunahead.mqtt.broker import EmbeddedBroker  # sites with a broker need not load amqtt

                stack.callback(EmbeddedBroker(site.mqtt).close)
            self.page = stack.enter_context(closing(StatusPage(site))) if site.page.enabled else None
            self.modbus = None
            if site.modbus_server:
                from sunahead.outputs.modbus_server import ModbusServer  # other sites need not load pymodbus

                self.modbus = ModbusServer(
                    site.modbus_server, Plant(site).unit, clock.now_s, clock.monotonic_s
                )
                stack.callback(self.modbus.close)
            self.models = stack.enter_context(closing(ModelKeeper(site, site.mqtt)))
            self._learned = LearnedState(folder)
            self._learned.restore(self.models.forecaster)
            self._recent = RecentInputs(folder)
            self._recent.restore(self.models.forecaster, clock.now_s())
            if camera := camera or open_camera(site, wait_s=clock.tick_s):
                stack.callback(camera.close)
            if meter := meter or open_meter(site, METER_WAIT_TICKS * clock.tick_s):
                stack.callback(meter.close)
            self._inputs = Inputs(site, camera, meter)
            self._watched_from_s = math.inf if self._inputs.sources else -math.inf
            self._archive = site.archive and ArchiveWriter(site, site.archive, folder / "archive")
            self._backlog = Backlog(folder / "history", round(site.mqtt.history_mb * 1e6))
            stack.callback(self._store, is_stopping=True)
            self.publisher = stack.enter_context(closing(Publisher(site, self._backlog, clock.now_s)))
            self._opened = stack.pop_all()

    def run(self, stop: threading.Event) -> None:
        notify("READY=1")
        with suppress(SunaheadError):  # or the first forecast would go by way of the history
            self.publisher.connection.wait_connected(FIRST_CONNECTION_S)
        while not stop.is_set():
            self.tick()
            self.idle(stop)
        notify("STOPPING=1")

    def close(self) -> None:
        """Say goodbye to the broker, save what is unsaved, and release everything."""
        self._opened.close()

    def idle(self, stop: threading.Event) -> None:
        """Wait for the next tick, counted back from the next forecast so that ticks do not drift."""
        until_due_s = self._due_s + self._site.device.issue_delay_s - self._clock.now_s()
        tick_s = self._clock.tick_s
        self._clock.wait((until_due_s % tick_s or tick_s) if until_due_s > 0 else 0, stop)

    def tick(self) -> None:
        guard = self._problems.guard
        self._follow_clock()
        now_s = self._clock.now_s()
        self._take_inputs(now_s)
        if (minute_s := _minute_of(now_s - self._site.device.issue_delay_s)) >= self._due_s:
            self.missed_cycles += round((minute_s - self._due_s) / INTERVAL_S)
            self._due_s = minute_s + INTERVAL_S
            # Before the first input, a forecast would call healthy sources stale and raise false alerts.
            if minute_s >= self._watched_from_s:
                self._cycle(minute_s)
            else:
                log.info("The first forecast comes at the next whole minute.")
                with guard("status"):
                    self.publisher.publish_status(self._status(None, 0))
        with guard("publishing"):
            self.publisher.attend()
        with guard("updates"):
            self.models.attend()
        if self.page:
            with guard("page pictures"):
                self.page.attend()
        if self._failed_cycles < MAX_FAILED_CYCLES:
            notify("WATCHDOG=1")

    def _follow_clock(self) -> None:
        if step_s := self._steps.step_s():
            log.warning("The clock stepped by %+.0f s. Earlier frames and readings are dropped.", step_s)
            self._stepped, self._due_s = True, _minute_of(self._clock.now_s())
            with self._problems.guard("recent inputs"):
                self._recent.follow_clock_step(self.models.forecasters, self._clock.now_s())

    def _take_inputs(self, now_s: float) -> None:
        frames, readings = [], []
        with self._problems.guard("meter polling"):
            readings = self._inputs.take_readings(now_s, self.models.forecasters)
        with self._problems.guard("camera polling"):
            frames = self._inputs.take_frames(now_s, self.models.forecasters)
        stamps = [frame.time for frame in frames] + [reading.time for reading in readings]
        self._watched_from_s = min(self._watched_from_s, now_s, *map(to_seconds, stamps))
        if self.page and frames and (frame := self._inputs.latest_frame(frames)):
            with self._problems.guard("page frame"):
                self.page.show_frame(frame)
        # Data with wrong times would spoil a training set.
        if self._archive and (frames or readings) and self._clock_is_trusted():
            self._archive.add_readings(readings)
            if frames:
                with self._problems.guard("frame archive"):
                    for frame in frames:
                        self._archive.add_frame(frame)

    def _cycle(self, minute_s: float) -> None:
        guard, forecaster, trusted = self._problems.guard, self.models.forecaster, self._clock_is_trusted()
        flags = () if trusted and not self._stepped else (Flag.CLOCK_UNSYNCHRONISED,)
        self.cycles, self._stepped = self.cycles + 1, False
        forecast, began_s = None, time.monotonic()
        with guard("forecast"):
            issued = forecaster.forecast(to_datetime(minute_s), flags)
            if self.modbus:
                self.modbus.update(issued)
            self.publisher.publish_forecast(issued)
            forecast = issued
        cycle_s = time.monotonic() - began_s
        self._failed_cycles = 0 if forecast else self._failed_cycles + 1
        self._problems.report("model", forecaster.model_error)
        if forecast:
            log_forecast(log, forecast)
            with guard("updates"):
                self.models.review(forecast, flags)
        else:
            self.missed_cycles += 1
        with guard("calibration"):  # now, or the next forecast would have to wait for it
            for each in self.models.forecasters:
                each.calibration.refit()
        self._store(forecast if trusted else None)
        self._problems.report("model store", self.models.status()["problem"])
        self._problems.report("clock", None if trusted else UNSYNCHRONISED)
        self._problems.report("broker", self.publisher.fault)
        for name in self._inputs.sources:
            self._problems.report(name, self._inputs.problem(name, self._clock.now_s()))
        with guard("status"):
            status = self._status(forecast, cycle_s)
            self.publisher.publish_status(status)
            if self.page and forecast:
                self.page.update(forecaster, forecast, status)
        if self.cycles % TRIM_EVERY_CYCLES == 0:
            release_free_memory()

    def _store(self, forecast: Forecast | None = None, is_stopping: bool = False) -> None:
        with self._problems.guard("history"):
            self._backlog.save()
        if self._archive:
            with self._problems.guard("archive"):
                self._archive.flush()
                if forecast:
                    self._archive.add_forecast(forecast)
        with self._problems.guard("recent inputs"):
            self._recent.save(self.models.forecaster, is_stopping)
        if is_stopping or self.cycles % SAVE_EVERY_CYCLES == 0 or self._problems.has("learned state"):
            with self._problems.guard("learned state"):
                self._learned.save(self.models.forecaster)

    def _status(self, forecast: Forecast | None, cycle_s: float) -> dict[str, Any]:
        return {
            "time": format_time(to_datetime(self._clock.now_s())),
            "heartbeat": self.cycles,
            "uptime_s": round(self._clock.monotonic_s() - self._started_s),
            "version": self._version,
            "mode": forecast and forecast.mode,
            "flags": list(forecast.flags) if forecast else [],
            "problems": self._problems.listed(),
            "cycle_s": round(cycle_s, 3),
            "missed_cycles": self.missed_cycles,
            "clock": {"synchronised": self._clock.synchronised(), "steps": self._steps.count},
            **{name: source.summary() for name, source in self._inputs.sources.items()},
            "broker": self.publisher.summary(),
            **({"archive": {"bytes": self._archive.size_bytes}} if self._archive else {}),
            "updates": self.models.status(),
            "scores": self.models.forecaster.scores(),
            "calibration": self.models.forecaster.calibration.status(),
        }

    def _clock_is_trusted(self) -> bool:
        return not self._site.device.check_clock or self._clock.synchronised() is not False


def _minute_of(time_s: float) -> float:
    return time_s // INTERVAL_S * INTERVAL_S
