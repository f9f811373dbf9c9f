"""A meter that publishes on an MQTT topic."""

import math
import threading
import time
from collections import deque
from datetime import datetime, timedelta

from sunahead.config.meter import LimitInput, MeterInput, MqttMeter
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.faults import Faults
from sunahead.meters import MAX_AGE_S, MAX_AHEAD_S
from sunahead.meters.feed import holds
from sunahead.meters.payload import MAX_PAYLOAD_BYTES, as_flag, as_number, as_time, parse, pick
from sunahead.meters.scaling import converter
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message
from sunahead.observations import Reading
from sunahead.pacing import Pace

# Messages kept between two polls: ten a second while a capture holds the service up, and room to spare.
MAX_WAITING = 250


class SubscribedMeter:
    """The network thread only queues messages. They are read in `poll`, on the caller's thread."""

    def __init__(self, site: Site, settings: MqttMeter, quantity: MeterInput | None = None) -> None:
        """`quantity` is the section that names this topic; by default the site's meter."""
        quantity = quantity or site.meter
        self.faults = Faults()
        self._settings, self._zone = settings, site.site.zone
        self._scaling, self._holds = converter(site, quantity), holds(quantity)
        self._is_limit = isinstance(quantity, LimitInput)
        self._pace = Pace(site.meter.interval_s)
        self._lock = threading.Lock()
        self._waiting: deque[tuple[float, bytes, bool]] = deque(maxlen=MAX_WAITING)
        self._dropped = self._oversized = 0
        self._curtailed, self._flag_fault = False, ""
        # A broker drops the older of two clients with one id.
        number = next((n for n, other in enumerate(site.meter.inputs) if other is quantity), 0)
        self._connection = Connection(settings.connection or site.mqtt, f"meter{number or ''}")
        if settings.curtailed_topic:
            self._connection.subscribe(settings.curtailed_topic, self._receive_flag)
        self._connection.subscribe(settings.topic, self._receive)
        self._connection.start()

    def poll(self, now: datetime) -> list[Reading]:
        with self._lock:
            waiting, dropped, flag_fault = list(self._waiting), self._dropped, self._flag_fault
            self._waiting.clear()
            self._dropped, self._flag_fault = 0, ""
        polled = time.monotonic()
        if self._pace.due(now) and (fault := self._connection.fault):
            self.faults.add("unreachable", fault)
        if dropped:
            self._reject("messages come too fast. Publish at most ten a second", dropped)
        if oversized := self._connection.oversized - self._oversized:
            self._oversized += oversized
            self._reject("it is far too large. Publish the power on its own topic", oversized)
        if flag_fault:
            self.faults.add("rejected", flag_fault)
        readings = []
        for arrived, payload, curtailed in waiting:
            try:
                readings.append(self._read(payload, now - timedelta(seconds=polled - arrived), curtailed))
            except SunaheadError as error:
                self._reject(str(error).rstrip("."))
        return readings

    def close(self) -> None:
        self._connection.close()

    def _receive(self, message: Message) -> None:
        if message.retain and self._settings.time_path is None and not self._holds:
            return  # nothing tells how old it is
        with self._lock:
            self._dropped += len(self._waiting) == MAX_WAITING
            # One byte over the limit is enough to have it refused.
            self._waiting.append(
                (time.monotonic(), message.payload[: MAX_PAYLOAD_BYTES + 1], self._curtailed)
            )

    def _receive_flag(self, message: Message) -> None:
        try:
            self._curtailed = as_flag(pick(parse(message.payload), self._settings.curtailed_path or ""))
        except SunaheadError as error:
            with self._lock:
                self._flag_fault = f"Skipped a message on {message.topic}: {error}."

    def _read(self, payload: bytes, arrived: datetime, curtailed: bool) -> Reading:
        settings, document, stamp = self._settings, parse(payload), arrived
        if self._is_limit and (document == "" or pick(document, settings.json_path) is None):
            return Reading(arrived, math.inf)  # null, or a retained message that was cleared, lifts it
        value = self._scaling(as_number(pick(document, settings.json_path)))
        if settings.curtailed_path is not None and settings.curtailed_topic is None:
            curtailed = as_flag(pick(document, settings.curtailed_path))
        if settings.time_path is not None:
            stamp = as_time(pick(document, settings.time_path), self._zone, arrived)
            oldest_s = math.inf if self._holds else MAX_AGE_S
            if not -oldest_s <= (stamp - arrived).total_seconds() <= MAX_AHEAD_S:
                raise SunaheadError(
                    f"it is stamped {stamp.isoformat(timespec='seconds')}. "
                    "Set the meter's clock and site.timezone, or leave time_path out"
                )
        return Reading(stamp, value, curtailed)

    def _reject(self, reason: str, count: int = 1) -> None:
        self.faults.add("rejected", f"Skipped a message on {self._settings.topic}: {reason}.", count)
