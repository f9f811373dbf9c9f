"""Leaving a bundle at the broker for a site that is away, and taking it back."""

from functools import partial

from sunahead.config.mqtt import MqttSettings
from sunahead.delivery import held, messages
from sunahead.delivery.messages import HeldOffer, Offer
from sunahead.errors import SunaheadError
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.retained import read_retained

DAY_S = 86_400
ANSWER_S = 120.0  # for the broker to take one chunk, on a slow link
RETAINED_S = 1.0  # for a retained offer to come, if there is one


def hold(settings: MqttSettings, site: str, offer: Offer, content: bytes, days: int) -> None:
    """Replace whatever waits for `site`. Raises SunaheadError if the broker does not keep it."""
    topic = partial(settings.topic, site)
    with Connection(settings, "push") as connection:
        _withdraw(connection, topic)
        longest_topic = topic(f"{messages.HELD_FOLDER}/{offer.push}/{messages.MAX_HELD_CHUNKS}")
        chunk_bytes = min(messages.CHUNK_BYTES, connection.room_bytes(longest_topic))
        if chunk_bytes * messages.MAX_HELD_CHUNKS < offer.size:
            raise SunaheadError(f"The bundle would take over {messages.MAX_HELD_CHUNKS} of its packets.")
        waiting = HeldOffer.model_validate(dict(offer) | {"chunk_bytes": chunk_bytes})
        chunks = {
            topic(leaf): content[number * chunk_bytes : (number + 1) * chunk_bytes]
            for number, leaf in enumerate(waiting.chunk_leaves)
        }
        announcement, kept = {topic(messages.HELD): waiting.to_json().encode()}, False
        try:
            # The offer goes last and expires first, so that a device never finds it without its chunks.
            kept = (
                held.retain_all(connection, chunks, ANSWER_S, (days + 1) * DAY_S)
                and held.retain_all(connection, announcement, ANSWER_S, days * DAY_S)
                and (connection.tells_refusals or _waiting(connection, topic) == waiting)
            )
            if not kept:
                raise SunaheadError(connection.fault or _access_advice(topic))
        finally:
            if not kept:
                held.clear(connection, topic, waiting, RETAINED_S)


def cancel(settings: MqttSettings, site: str) -> str | None:
    """Delete what waits for `site`, and return its label."""
    with Connection(settings, "push") as connection:
        return _withdraw(connection, partial(settings.topic, site))


def _withdraw(connection: Connection, topic: held.Topic) -> str | None:
    if (waiting := _waiting(connection, topic)) is None:
        return None
    if not held.clear(connection, topic, waiting, ANSWER_S):
        raise SunaheadError(connection.fault or _access_advice(topic))
    return waiting.label


def _waiting(connection: Connection, topic: held.Topic) -> HeldOffer | None:
    return HeldOffer.parse(read_retained(connection, topic(messages.HELD), RETAINED_S) or b"")


def _access_advice(topic: held.Topic) -> str:
    return f"Check that the broker's access list lets you write and read {topic(messages.HELD_FOLDER)}/#."
