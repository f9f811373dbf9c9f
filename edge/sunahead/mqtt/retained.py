"""Reading retained messages. MQTT does not mark their end, so silence stands for it."""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Event

from sunahead.config.mqtt import MqttSettings
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message

POLL_S = 0.1


def read_retained(
    connection: Connection, topic: str, timeout_s: float, stop: Event | None = None
) -> bytes | None:
    """Return the message on `topic`, or None if none has come in time."""
    inbox, deadline_s = SimpleQueue[Message](), time.monotonic() + timeout_s
    connection.subscribe(topic, inbox.put, optional=True)
    try:
        while time.monotonic() < deadline_s and not (stop and stop.is_set()):
            with suppress(Empty):
                return inbox.get(timeout=POLL_S).payload or None
        return None
    finally:
        connection.unsubscribe(topic)


def survey(
    settings: MqttSettings, sites: Iterable[str], leaves: Sequence[str], listen_s: float
) -> dict[str, dict[str, Message]]:
    """Return the latest message by site and leaf, for `sites` or with none for all.

    Only the first leaf has to be readable. It listens until nothing new has come for `listen_s`.
    """
    found: dict[str, dict[str, Message]] = {}
    news_s = 0.0

    def take(message: Message) -> None:
        nonlocal news_s
        site, _, leaf = message.topic.removeprefix(f"{settings.topic_prefix}/").partition("/")
        if message.retain:  # live messages never end
            news_s = time.monotonic()
        found.setdefault(site, {})[leaf] = message

    def is_complete() -> bool:
        return all(len(found.get(site, ())) == len(leaves) for site in wanted)

    connection, wanted = Connection(settings, "push"), list(sites) or ["+"]
    for place, leaf in enumerate(leaves):
        for site in wanted:
            connection.subscribe(settings.topic(site, leaf), take, optional=place > 0)
    with connection:
        news_s = time.monotonic()
        while time.monotonic() < news_s + listen_s and not is_complete():
            time.sleep(POLL_S)
    return dict(sorted(found.items()))
