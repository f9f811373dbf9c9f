"""A Sparkplug B 3.0 edge node (specification, chapter 5). It has its own connection, for its own will."""

import json
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from sunahead.atomic import write_atomically
from sunahead.config.mqtt import MqttSettings
from sunahead.config.sparkplug import SparkplugSettings
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message, Receipt, settled
from sunahead.outputs.scalars import Scalar
from sunahead.outputs.sparkplug_payload import REBIRTH, asks_for_rebirth, encode

NAMESPACE = "spBv1.0"
BD_SEQ_FILE = "sparkplug-bdseq"
ECHO_S = 5.0  # for a birth to come back from the broker
MAX_STATE_BYTES = 1024
# Past this rate, a request for a rebirth is answered with the next forecast.
MAX_BIRTHS, BIRTH_WINDOW_S = 5, 1.0


class EdgeNode:
    """Born once it is connected, has a forecast and, if there is a primary host, has seen that online.

    A birth goes at QoS 0, which a broker discards in silence if its access list forbids it. So the node
    listens for its own birth, and counts as born only once the broker has passed that on.
    """

    def __init__(
        self,
        settings: SparkplugSettings,
        mqtt: MqttSettings,
        site_name: str,
        now_s: Callable[[], float],
        folder: Path | None = None,
    ) -> None:
        self._topic, self._now_s, self._folder = partial(topic_of, settings, site_name), now_s, folder
        self._needs_host = settings.primary_host is not None
        self._lock = threading.Lock()  # the forecasting thread and the network thread both send
        self._metrics: dict[str, Scalar] = {}
        self._bd_seq, self._seq = last_bd_seq(folder), 0
        self._may_speak = self._born = self._confirmed = self._doubted = False
        self._check_at_s = math.inf  # monotonic: when a birth that has not come back is looked into
        self._host_stamp_ms = 0
        self._births_s = [-math.inf] * MAX_BIRTHS
        self.connection = Connection(mqtt, "sparkplug", will=self._death, on_connect=self._connected)
        self.connection.subscribe(self._topic("NCMD"), self._commanded)
        self.connection.subscribe(self._topic("NBIRTH"), lambda _: self._confirm(True), optional=True)
        if settings.primary_host:
            self.connection.subscribe(f"{NAMESPACE}/STATE/{settings.primary_host}", self._host_changed)
        self.connection.start()

    @property
    def born(self) -> bool:
        return self._born and self._confirmed and self.connection.connected

    @property
    def fault(self) -> str | None:
        if self.connection.fault or not self._doubted:
            return self.connection.fault
        return (
            f"The broker at {self.connection.where} did not pass on the Sparkplug birth. "
            f"Check that its access list lets this device write and read {self._topic('NBIRTH')}."
        )

    def publish(self, metrics: dict[str, Scalar]) -> None:
        """Report what has changed, in value or in quality. Other names than before need a new birth."""
        with self._lock:
            changed = {name: scalar for name, scalar in metrics.items() if self._metrics.get(name) != scalar}
            same_names, self._metrics = metrics.keys() == self._metrics.keys(), metrics
            if self._born and same_names and not self._doubted:
                self._seq = (self._seq + 1) % 256
                self.connection.publish(
                    self._topic("NDATA"), encode(changed, self._now_s(), self._seq), qos=0
                )
            else:
                self._give_birth()

    def attend(self) -> None:
        """Look into a birth that has not come back, which may only mean that the device may not read it."""
        with self._lock:
            if time.monotonic() < self._check_at_s:
                return
            self._check_at_s = math.inf
            if self.connection.tells_refusals:
                self._give_birth(qos=1).add_done_callback(lambda receipt: self._confirm(receipt.result()))
            else:
                self._confirm(False)

    def close(self) -> None:
        self.connection.close(with_will=True)

    def _confirm(self, passed_on: bool) -> None:
        # No lock: paho holds its own while it reports an acknowledgement, and `publish` needs that one.
        self._check_at_s, self._confirmed, self._doubted = math.inf, passed_on, not passed_on

    def _death(self) -> Message:
        with self._lock:
            self._bd_seq = (self._bd_seq + 1) % 256
            self._may_speak = self._born = self._confirmed = False
            self._check_at_s = math.inf
            return Message(self._topic("NDEATH"), death(self._bd_seq, self._now_s()))

    def _connected(self) -> None:
        if self._folder:  # or a host could take the late will of the last run for this one's
            with suppress(OSError):
                write_atomically(self._folder / BD_SEQ_FILE, b"%d" % self._bd_seq)
        with self._lock:
            self._may_speak, self._doubted = not self._needs_host, False
            self._give_birth()

    def _commanded(self, command: Message) -> None:
        if not command.retain and asks_for_rebirth(command.payload):
            with self._lock:
                self._born = False
                if time.monotonic() - self._births_s[0] >= BIRTH_WINDOW_S:
                    self._give_birth()

    def _host_changed(self, message: Message) -> None:
        online, stamp_ms = _read_state(message.payload)
        with self._lock:
            if online is None or stamp_ms < self._host_stamp_ms:  # the late will of an earlier session
                return
            was_online, self._may_speak, self._host_stamp_ms = self._may_speak, online, stamp_ms
            if online and not self._born:
                self._give_birth()
            elif was_online and not online:
                self._born = False
                self.connection.reconnect()

    def _give_birth(self, qos: int = 0) -> Receipt:
        if not (self._may_speak and self._metrics):
            return settled(False)
        metrics = {"bdSeq": Scalar(self._bd_seq), REBIRTH: Scalar(False)} | self._metrics
        topic, birth = self._topic("NBIRTH"), encode(metrics, self._now_s(), 0, birth=True)
        self._born, self._seq = len(birth) <= self.connection.room_bytes(topic), 0
        self._births_s = [*self._births_s[1:], time.monotonic()]
        if self._born and qos == 0 and not self._confirmed:
            self._check_at_s = min(self._check_at_s, time.monotonic() + ECHO_S)
        return self.connection.publish(topic, birth, qos=qos)


def topic_of(settings: SparkplugSettings, site_name: str, kind: str) -> str:
    return f"{NAMESPACE}/{settings.group}/{kind}/{settings.node or site_name}"


def death(bd_seq: int, time_s: float) -> bytes:
    return encode({"bdSeq": Scalar(bd_seq)}, time_s, None)


def last_bd_seq(folder: Path | None) -> int:
    """Return the number of the site's latest session, or the one before 0 if there is no record."""
    if folder:
        with suppress(OSError, ValueError), (folder / BD_SEQ_FILE).open("rb") as file:
            return int(file.read(8)) % 256
    return 255


def _read_state(payload: bytes) -> tuple[bool | None, int]:
    """Return whether a host says it is online, or None for anything but a 3.0 STATE, and its time stamp."""
    try:
        state = json.loads(payload[:MAX_STATE_BYTES])
        if isinstance(state["online"], bool):
            return state["online"], int(state["timestamp"])
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        pass
    return None, 0
