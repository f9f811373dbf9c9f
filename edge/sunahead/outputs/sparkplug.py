"""A Sparkplug B 3.0 edge node (specification, chapter 5). It has its own connection, for its own will."""

import json
import math
import threading
import time
from collections.abc import Callable

from sunahead.config.mqtt import MqttSettings
from sunahead.config.sparkplug import SparkplugSettings
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message
from sunahead.outputs.scalars import Scalar
from sunahead.outputs.sparkplug_payload import REBIRTH, asks_for_rebirth, encode

NAMESPACE = "spBv1.0"
MAX_STATE_BYTES = 1024
# Past this rate, a request for a rebirth is answered with the next forecast.
MAX_BIRTHS, BIRTH_WINDOW_S = 5, 1.0


class EdgeNode:
    """Born once it is connected, has a forecast and, if there is a primary host, has seen that online."""

    def __init__(
        self, settings: SparkplugSettings, mqtt: MqttSettings, site_name: str, now_s: Callable[[], float]
    ) -> None:
        self._settings, self._node, self._now_s = settings, settings.node or site_name, now_s
        self._lock = threading.Lock()  # the forecasting thread and the network thread both send
        self._metrics: dict[str, Scalar] = {}
        self._bd_seq, self._seq = -1, 0
        self._may_speak = self._born = False
        self._host_stamp_ms = 0
        self._births_s = [-math.inf] * MAX_BIRTHS
        self.connection = Connection(mqtt, "sparkplug", will=self._death, on_connect=self._connected)
        self.connection.subscribe(self._topic("NCMD"), self._commanded)
        if settings.primary_host:
            self.connection.subscribe(f"{NAMESPACE}/STATE/{settings.primary_host}", self._host_changed)
        self.connection.start()

    @property
    def born(self) -> bool:
        return self._born and self.connection.connected

    def publish(self, metrics: dict[str, Scalar]) -> None:
        """Report what has changed. The names must be the same each time."""
        with self._lock:
            changed = {name: scalar for name, scalar in metrics.items() if self._metrics.get(name) != scalar}
            self._metrics = metrics
            if self._born:
                self._seq = (self._seq + 1) % 256
                self.connection.publish(
                    self._topic("NDATA"), encode(changed, self._now_s(), self._seq), qos=0
                )
            else:
                self._give_birth()

    def close(self) -> None:
        self.connection.close(with_will=True)

    def _death(self) -> Message:
        with self._lock:
            self._bd_seq = (self._bd_seq + 1) % 256
            self._may_speak = self._born = False
            return Message(
                self._topic("NDEATH"), encode({"bdSeq": Scalar(self._bd_seq)}, self._now_s(), None)
            )

    def _connected(self) -> None:
        with self._lock:
            self._may_speak = self._settings.primary_host is None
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

    def _give_birth(self) -> None:
        if self._may_speak and self._metrics:
            metrics = {"bdSeq": Scalar(self._bd_seq), REBIRTH: Scalar(False)} | self._metrics
            self.connection.publish(
                self._topic("NBIRTH"), encode(metrics, self._now_s(), 0, birth=True), qos=0
            )
            self._born, self._seq = True, 0
            self._births_s = [*self._births_s[1:], time.monotonic()]

    def _topic(self, kind: str) -> str:
        return f"{NAMESPACE}/{self._settings.group}/{kind}/{self._node}"


def _read_state(payload: bytes) -> tuple[bool | None, int]:
    """Return whether a host says it is online, or None for anything but a 3.0 STATE, and its time stamp."""
    try:
        state = json.loads(payload[:MAX_STATE_BYTES])
        if isinstance(state["online"], bool):
            return state["online"], int(state["timestamp"])
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        pass
    return None, 0
