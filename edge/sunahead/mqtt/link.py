"""One connection to a broker, from its first packet to its last.

paho resends whatever a client has queued once it reconnects, which would hand SCADA old forecasts.
So a client is never reconnected: each attempt gets a new one, and its queue ends with it.
"""

import socket
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from sunahead.mqtt.explanations import explain_refusal, explain_size

MAX_MESSAGE_BYTES = 1 << 20
MAX_PACKET_BYTES = MAX_MESSAGE_BYTES + (1 << 17)  # room for the topic and properties
MAX_UNACKNOWLEDGED = 10_000
PROTOCOL_MAX_BYTES = 268_435_455  # the longest packet that MQTT can frame
FRAMING_BYTES = 15  # of a PUBLISH at most: type 1, length 4, topic length 2, identifier 2, expiry 6
NO_SUBSCRIBERS = 0x10  # an MQTT 5 reason code

Receipt = Future[bool]
"""True once the broker has taken a message (QoS 0: once it is sent); False if it never will."""


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False  # on a received message: it was stored at the broker, so it may be old
    expiry_s: int | None = None  # MQTT 5 brokers discard it after this long


class _Owed(NamedTuple):
    """An answer that the broker has yet to give."""

    receipt: Receipt
    action: str | None  # as a refusal names it; None if a refusal is no fault
    packet_bytes: int = 0
    needs_subscriber: bool = False


class Link(paho.Client):
    def __init__(self, client_id: str, version_5: bool, max_packet_bytes: int | None = None) -> None:
        protocol = paho.MQTTv5 if version_5 else paho.MQTTv311
        super().__init__(
            CallbackAPIVersion.VERSION2, client_id, protocol=protocol, reconnect_on_failure=False
        )
        self.version_5 = version_5
        self.max_packet_bytes = max_packet_bytes or PROTOCOL_MAX_BYTES
        self.answer: ReasonCode | None = None  # the broker's CONNACK
        self.ended = threading.Event()
        self.left = False  # it ended because we asked
        self.lost_bytes = 0  # the largest packet that was unacknowledged when it ended
        self._testament: Message | None = None
        self.refusal: str | None = None  # what the broker last declined, if it has not accepted it since
        self._receipts: dict[int, _Owed] = {}
        self._early: dict[int, ReasonCode] = {}  # answers that came before `publish` returned
        self._refused: dict[str, str] = {}
        self._progress_s = time.monotonic()
        self._books = threading.Lock()
        self.max_queued_messages_set(MAX_UNACKNOWLEDGED)
        self.on_publish = lambda _client, _data, mid, reason, _properties: self._answered(mid, reason)
        self.on_subscribe = lambda _client, _data, mid, reasons, _properties: self._answered(mid, reasons[0])

    def adopt_limits(self, connack: Properties) -> None:
        """Keep to what an MQTT 5 broker allows. paho 2.1 reads none of it, and 2.2 only the keep-alive."""
        allowed_bytes = getattr(connack, "MaximumPacketSize", PROTOCOL_MAX_BYTES)
        self.max_packet_bytes = min(self.max_packet_bytes, allowed_bytes)
        self._keepalive = getattr(connack, "ServerKeepAlive", 0) or self._keepalive
        in_flight = self._max_inflight_messages
        self._max_inflight_messages = min(in_flight, getattr(connack, "ReceiveMaximum", in_flight))

    def room_bytes(self, topic: str) -> int:
        """Return the longest payload that the broker takes on `topic`."""
        return self.max_packet_bytes - FRAMING_BYTES - len(topic.encode())

    def send(self, message: Message, needs_subscriber: bool = False) -> Receipt:
        action = f"publishing to {message.topic}"
        packet_bytes = FRAMING_BYTES + len(message.topic.encode()) + len(message.payload)
        if packet_bytes > self.max_packet_bytes:  # the broker would hang up
            with self._books:
                self._note(action, explain_size(action, packet_bytes, self.max_packet_bytes))
            return settled(False)
        properties = None
        if self.version_5 and message.expiry_s is not None:
            properties = Properties(PacketTypes.PUBLISH)
            properties.MessageExpiryInterval = message.expiry_s
        sent = self.publish(message.topic, message.payload, message.qos, message.retain, properties)
        if sent.rc:
            return settled(False)
        return self._expect(sent.mid, _Owed(Future(), action, packet_bytes, needs_subscriber))

    def listen(self, topic_filter: str, optional: bool = False) -> Receipt:
        failed, mid = self.subscribe(topic_filter, qos=1)
        if failed or mid is None:
            return settled(False)
        return self._expect(mid, _Owed(Future(), None if optional else f"reading {topic_filter}"))

    def bequeath(self, will: Message) -> None:
        self._testament = will
        self.will_set(will.topic, will.payload, will.qos, will.retain)

    def leave(self, with_will: bool) -> None:
        self.left, reason = True, None
        if with_will and self.version_5:
            reason = ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message")
        elif with_will and self._testament:
            self.send(self._testament)  # under 3.1.1 a goodbye cancels the will
        self.disconnect(reason)

    def outstanding(self) -> list[Receipt]:
        with self._books:
            return [owed.receipt for owed in self._receipts.values()]

    def unanswered_s(self) -> float:
        """Return how long the broker has owed an acknowledgement without sending any."""
        return time.monotonic() - self._progress_s if self._receipts else 0.0

    def finish(self) -> None:
        """Close the socket without a goodbye, stop paho's thread and fail what is outstanding."""
        if sock := self.socket():
            with suppress(OSError):
                socket.socket.shutdown(cast(socket.socket, sock), socket.SHUT_RDWR)  # wakes paho's thread
        with suppress(AttributeError):  # paho forgets its thread between checking for it and joining it
            self.loop_stop()
        self._reset_sockets()
        self.ended.set()
        with self._books:
            receipts, self._receipts = self._receipts, {}
        for owed in receipts.values():
            self.lost_bytes = max(self.lost_bytes, owed.packet_bytes)
            owed.receipt.set_result(False)
        # The callbacks refer to this client, which would otherwise wait for the garbage collector.
        self.on_connect = self.on_message = self.on_publish = self.on_subscribe = self.on_socket_open = None

    def loop_forever(self, *args: Any, **kwargs: Any) -> Any:
        # paho goes on reporting "connected" after its thread has died.
        try:
            return super().loop_forever(*args, **kwargs)
        except Exception:
            return paho.MQTT_ERR_UNKNOWN
        finally:
            self.ended.set()

    def _packet_queue(self, *args: Any, **kwargs: Any) -> Any:
        # paho wakes its thread through a socket that `finish` may be closing, and then forgetting.
        try:
            return super()._packet_queue(*args, **kwargs)
        except (OSError, AttributeError):
            return paho.MQTT_ERR_NO_CONN

    def _sock_recv(self, bufsize: int) -> bytes:
        # paho would gather up to 256 MB. Keeping only the start leaves enough to acknowledge the message
        # and see that it is too long, whereas hanging up would fetch a retained one again for ever.
        del self._in_packet["packet"][MAX_PACKET_BYTES:]
        return super()._sock_recv(min(bufsize, MAX_PACKET_BYTES))

    def _expect(self, mid: int, owed: _Owed) -> Receipt:
        with self._books:
            if self.ended.is_set():
                self.lost_bytes = max(self.lost_bytes, owed.packet_bytes)
                return settled(False)
            if not self._receipts:
                self._progress_s = time.monotonic()
            self._receipts[mid] = owed
            early = self._early.pop(mid, None)
        if early is not None:
            self._answered(mid, early)
        return owed.receipt

    def _answered(self, mid: int, reason: ReasonCode) -> None:
        with self._books:
            self._progress_s = time.monotonic()
            if mid not in self._receipts:
                self._early[mid] = reason
                return
            receipt, action, _, needs_subscriber = self._receipts.pop(mid)
            if action:
                self._note(action, explain_refusal(action, reason) if reason.is_failure else None)
        unheard = needs_subscriber and reason.value == NO_SUBSCRIBERS
        receipt.set_result(not (reason.is_failure or unheard))

    def _note(self, action: str, refusal: str | None) -> None:
        if refusal:
            self._refused[action] = refusal
        else:
            self._refused.pop(action, None)
        self.refusal = next(iter(self._refused.values()), None)


def settled(delivered: bool) -> Receipt:
    receipt: Receipt = Future()
    receipt.set_result(delivered)
    return receipt
