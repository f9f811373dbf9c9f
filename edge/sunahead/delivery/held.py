"""A bundle that waits at the broker, as retained messages, for a device that was away when it was pushed."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from sunahead.delivery import messages
from sunahead.delivery.messages import HeldOffer
from sunahead.delivery.store import Store
from sunahead.errors import SunaheadError
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message
from sunahead.mqtt.retained import read_retained

if TYPE_CHECKING:
    from sunahead.delivery.receiver import Receiver

CHUNK_WAIT_S = 60.0
LOOK_AGAIN_S = 0.5  # while the device checks this bundle
BUSY_WAIT_S = 5.0  # while it takes another
WINDOW = 20  # messages under way at once
log = logging.getLogger(__name__)

Topic = Callable[[str], str]
"""Gives a site's topic for a leaf."""


def retain_all(
    connection: Connection, payloads: dict[str, bytes], timeout_s: float, expiry_s: int | None = None
) -> bool:
    """Publish by topic, in order, and stop at the first that the broker does not take in `timeout_s`."""
    topics, retain = list(payloads), partial(connection.publish, retain=True, expiry_s=expiry_s)
    for first in range(0, len(topics), WINDOW):
        for receipt in [retain(topic, payloads[topic]) for topic in topics[first : first + WINDOW]]:
            if not (wait([receipt], timeout_s).done and receipt.result()):
                return False
    return True


def clear(connection: Connection, topic: Topic, offer: HeldOffer, timeout_s: float) -> bool:
    """Delete a held bundle from the broker, the offer first so that no device starts on a part."""
    leaves = [messages.HELD, *offer.chunk_leaves]
    return retain_all(connection, dict.fromkeys(map(topic, leaves), b""), timeout_s)


class Collector:
    """Plays the workstation's part for a held bundle, on a thread of its own, and then deletes it."""

    def __init__(self, receiver: "Receiver", store: Store, connection: Connection, topic: Topic) -> None:
        self._receiver, self._store, self._connection, self._topic = receiver, store, connection, topic
        self._offer: HeldOffer | None = None  # as the broker now holds it
        self._done: HeldOffer | None = None
        self._news, self._stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="held bundle", daemon=True)
        self._listen()

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Ask it to end. Close the connection next, which ends what it may be waiting for, then `join`."""
        self._stop.set()
        self._news.set()

    def join(self) -> None:
        self._thread.join()

    def _listen(self) -> None:
        self._connection.subscribe(self._topic(messages.HELD), self._on_offer, optional=True)

    def _on_offer(self, message: Message) -> None:
        self._offer = HeldOffer.parse(message.payload)
        self._news.set()

    def _run(self) -> None:
        while self._news.wait() and not self._stop.is_set():
            self._news.clear()
            if (offer := self._offer) and (offer == self._done or self._collect(offer)):
                self._done = offer
                if offer == self._offer:
                    clear(self._connection, self._topic, offer, CHUNK_WAIT_S)

    def _collect(self, offer: HeldOffer) -> bool:
        """Return whether the device has no further use for it."""
        receiver = self._receiver
        receiver.answer(offer)
        while offer == self._offer and not self._stop.is_set():
            stage, received = receiver.standing(offer)
            if stage is None:
                self._stop.wait(BUSY_WAIT_S)
                with suppress(SunaheadError):  # the answer names a damaged store
                    if self._store.read().highest_version >= offer.version:
                        return True  # a later push has overtaken it, and its report should stand
                receiver.answer(offer)
            elif stage in (*messages.FINAL_STAGES, "trial"):
                return True
            elif stage != "receiving":
                self._stop.wait(LOOK_AGAIN_S)
            elif data := self._fetch(offer, received):
                receiver.take_chunk(offer.sha256, received, data)
            elif not self._stop.is_set():
                log.warning("The broker has not sent the next part of %s.", offer.label)
                self._stop.wait(BUSY_WAIT_S)
                self._offer = None
                self._listen()  # which brings the offer again, unless it has expired
                break
        return False

    def _fetch(self, offer: HeldOffer, offset: int) -> bytes:
        number, within = divmod(offset, offer.chunk_bytes)
        topic = self._topic(offer.chunk_leaf(number))
        return (read_retained(self._connection, topic, CHUNK_WAIT_S, self._stop) or b"")[within:]
