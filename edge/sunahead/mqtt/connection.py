"""The reconnecting MQTT client that every part of the product uses."""

import logging
import secrets
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any

from paho.mqtt.client import MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from sunahead.config.mqtt import MqttSettings
from sunahead.errors import SunaheadError
from sunahead.mqtt.explanations import (
    UNSUPPORTED_VERSION,
    explain_answer,
    explain_error,
    explain_loss,
    explain_silence,
)
from sunahead.mqtt.link import MAX_MESSAGE_BYTES, Link, Message, Receipt, settled
from sunahead.mqtt.subscriptions import Handler, Subscriptions, guarded
from sunahead.mqtt.tls import tls_context

FIRST_RETRY_S = 0.25
LONGEST_RETRY_S = 15.0  # well inside a forecast cycle
GOODBYE_S = 3.0
log = logging.getLogger(__name__)
log.addHandler(logging.NullHandler())  # commands report `fault` themselves; only the service logs


class Connection:
    """Stays connected from `start` to `close`, and queues nothing while it is not.

    `with Connection(...)` suits a command: it raises SunaheadError if the first attempt fails.
    Any thread may call any method. Handlers and `on_connect` run on the network thread, so they must be
    quick and must not wait for a receipt; an exception in one is logged and does no harm.
    `will` is called before each CONNECT packet.
    """

    def __init__(
        self,
        settings: MqttSettings,
        role: str,
        *,
        will: Callable[[], Message] | None = None,
        on_connect: Callable[[], None] | None = None,
    ) -> None:
        self._settings, self._will, self._on_connect = settings, will, on_connect
        self._client_id = f"{settings.client_id or 'sunahead-' + secrets.token_hex(4)}-{role}"
        self._password = settings.password.read() if settings.password else None
        if settings.uses_tls:
            tls_context(settings.tls)  # a wrong path should stop the start, not fail each attempt
        automatic = ("5", "3.1.1") if settings.broker else ("3.1.1",)
        self._versions = automatic if settings.protocol == "auto" else (settings.protocol,)
        self._subscriptions = Subscriptions()
        self._link: Link | None = None  # only while the broker has accepted it
        self._attempt: Link | None = None
        self._fault: str | None = None
        self._changed = threading.Condition()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_connected, name=f"mqtt-{role}", daemon=True)
        self.where = "{}:{}".format(*settings.address)
        self.connections = 0
        self.oversized = 0  # incoming messages dropped for exceeding MAX_MESSAGE_BYTES

    @property
    def connected(self) -> bool:
        return self._link is not None

    @property
    def tells_refusals(self) -> bool:
        """Whether a receipt shows that the access list forbade a message. MQTT 3.1.1 has no way to say so."""
        return bool((link := self._link) and link.version_5)

    @property
    def fault(self) -> str | None:
        """Why messages do not flow, with the remedy. None when they do, and before the first attempt ends."""
        if (link := self._link) and link.refusal:
            return f"The broker at {self.where} {link.refusal}"
        return self._fault

    def start(self) -> "Connection":
        self._thread.start()
        return self

    def wait_connected(self, timeout_s: float = 15, *, through_faults: bool = False) -> None:
        """Return once connected and subscribed, or raise SunaheadError, by default at the first fault."""
        with self._changed:
            self._changed.wait_for(lambda: self._link or (self._fault and not through_faults), timeout_s)
        self.flush(timeout_s)
        if not (link := self._link) or link.unanswered_s() >= timeout_s or self.fault:
            raise SunaheadError(self.fault or explain_silence(self.where))

    def subscribe(self, topic_filter: str, handler: Handler, *, optional: bool = False) -> None:
        """Pass matching messages to `handler`, on this connection and every later one.

        An `optional` subscription may be missing from an access list: its refusal is no fault.
        """
        with self._changed:
            self._subscriptions.add(topic_filter, handler, optional, self._link)

    def unsubscribe(self, topic_filter: str) -> None:
        with self._changed:
            self._subscriptions.remove(topic_filter, self._link)

    def publish(
        self,
        topic: str,
        payload: bytes | str,
        *,
        qos: int = 1,
        retain: bool = False,
        expiry_s: int | None = None,
        needs_subscriber: bool = False,
    ) -> Receipt:
        """Send a message now or never: it is not kept for a later connection.

        With `needs_subscriber`, the receipt is False if an MQTT 5 broker says that nobody has subscribed.
        """
        if (link := self._link) is None:
            return settled(False)
        content = payload.encode() if isinstance(payload, str) else payload
        return link.send(Message(topic, content, qos, retain, expiry_s), needs_subscriber)

    def room_bytes(self, topic: str) -> int:
        """Return the longest payload that both ends take on `topic`, as far as is known now."""
        return min(link.room_bytes(topic), MAX_MESSAGE_BYTES) if (link := self._link) else MAX_MESSAGE_BYTES

    def flush(self, timeout_s: float) -> bool:
        """Wait until the broker has answered all that was sent. Return whether it took all it still owed."""
        if (link := self._link) is None:
            return False
        answered, waiting = wait(link.outstanding(), timeout_s)
        return not waiting and all(receipt.result() for receipt in answered)

    def reconnect(self) -> None:
        """Leave, with the will published, and connect again."""
        if link := self._link:
            link.leave(with_will=True)

    def close(self, *, with_will: bool = False) -> None:
        """Let what was sent arrive, then leave."""
        self.flush(GOODBYE_S)
        self._closing.set()
        if link := self._link:
            link.leave(with_will)
            link.ended.wait(GOODBYE_S)
        if attempt := self._attempt:
            attempt.ended.set()
        if self._thread.is_alive():
            self._thread.join(GOODBYE_S)  # it may be stuck looking up a name

    def __enter__(self) -> "Connection":
        try:
            self.start().wait_connected()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _keep_connected(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self._closing.is_set():
            began_s, before = time.monotonic(), self.connections
            for version in self._versions:
                fault, wrong_version = self._try(version)
                if not wrong_version or self._closing.is_set():
                    break
            with self._changed:
                self._fault = fault
                self._changed.notify_all()
            # A connection that is accepted and dropped at once, as between namesakes, must not spin.
            if self.connections > before and time.monotonic() - began_s > LONGEST_RETRY_S:
                retry_s = FIRST_RETRY_S
            self._closing.wait(retry_s)
            retry_s = min(retry_s * 2, LONGEST_RETRY_S)

    def _try(self, version: str) -> tuple[str | None, bool]:
        """Hold one link until it ends. Return the fault, and whether the other MQTT version may do better."""
        link = self._attempt = Link(self._client_id, version == "5", self._settings.max_packet_bytes)
        try:
            fault = self._run(link)
        except (OSError, SunaheadError) as error:
            return explain_error(self.where, error), False
        finally:
            self._link = None
            link.finish()
        if link.lost_bytes:
            fault += explain_loss(link.lost_bytes)
        # A broker that lacks the version says so, or just hangs up.
        return None if link.left else fault, link.answer is None or link.answer == UNSUPPORTED_VERSION

    def _run(self, link: Link) -> str:
        """Connect, stay until the link ends, and return why it did."""
        settings = self._settings
        if settings.username:
            link.username_pw_set(settings.username, self._password)
        if settings.uses_tls:
            link.tls_set_context(tls_context(settings.tls))  # read afresh: certificates get renewed
        link.on_socket_open = self._opened
        link.on_connect = self._answered
        link.on_message = self._received
        link.connect(*settings.address, settings.keepalive_s)
        link.loop_start()
        while not self._closing.is_set() and not link.ended.wait(settings.keepalive_s):
            if link.answer is None or link.unanswered_s() > 2 * settings.keepalive_s:
                return explain_silence(self.where)
        if self._closing.is_set() and self._link:
            link.ended.wait(GOODBYE_S)
        return explain_answer(self.where, link.answer, settings.uses_tls)

    def _opened(self, link: Any, _data: Any, sock: Any) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._will:
            link.bequeath(self._will())

    def _answered(self, link: Any, _data: Any, _flags: Any, answer: ReasonCode, properties: Any) -> None:
        link.answer = answer
        if answer.is_failure:
            return
        link.adopt_limits(properties)
        version = "5" if link.version_5 else "3.1.1"
        log.info("Connected to %s as %s, with MQTT %s.", self.where, self._client_id, version)
        with self._changed:
            self._subscriptions.renew(link)
            self._link, self._fault = link, None
            self.connections += 1
            self._changed.notify_all()
        if self._on_connect:
            guarded(self._on_connect)

    def _received(self, _link: Any, _data: Any, received: MQTTMessage) -> None:
        if len(received.payload) > MAX_MESSAGE_BYTES:
            self.oversized += 1
            log.warning("Dropped a message on %s: it is over %d bytes.", received.topic, MAX_MESSAGE_BYTES)
            return
        expiry_s = getattr(received.properties, "MessageExpiryInterval", None)
        message = Message(
            received.topic, bytes(received.payload), received.qos, bool(received.retain), expiry_s
        )
        self._subscriptions.deliver(message)
