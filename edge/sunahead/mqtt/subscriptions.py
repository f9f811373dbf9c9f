"""What a connection listens to, kept from one link to the next."""

import logging
from collections.abc import Callable

from paho.mqtt.client import topic_matches_sub

from sunahead.mqtt.link import Link, Message, Receipt

Handler = Callable[[Message], None]
log = logging.getLogger(__name__)


class Subscriptions:
    """Change it under a lock. `deliver` needs none, since the handlers are replaced and never edited."""

    def __init__(self) -> None:
        self._handlers: dict[str, Handler] = {}
        self._optional: dict[str, Receipt | None] = {}  # by filter: the latest attempt

    def add(self, topic_filter: str, handler: Handler, optional: bool, link: Link | None) -> None:
        self._handlers = self._handlers | {topic_filter: handler}
        if optional:
            self._optional[topic_filter] = None
        if link:
            self._listen(link, topic_filter)

    def remove(self, topic_filter: str, link: Link | None) -> None:
        self._handlers = {key: handler for key, handler in self._handlers.items() if key != topic_filter}
        self._optional.pop(topic_filter, None)
        if link:
            link.unsubscribe(topic_filter)

    def renew(self, link: Link) -> None:
        for topic_filter in self._handlers:
            self._listen(link, topic_filter)

    def deliver(self, message: Message) -> None:
        for topic_filter, handler in self._handlers.items():
            if topic_matches_sub(topic_filter, message.topic):
                guarded(handler, message)

    def _listen(self, link: Link, topic_filter: str) -> None:
        if topic_filter not in self._optional:
            link.listen(topic_filter)
        elif (last := self._optional[topic_filter]) and last.done() and not last.result():
            self._optional[topic_filter] = None  # some brokers refuse by hanging up, so sit one link out
        else:
            self._optional[topic_filter] = link.listen(topic_filter, optional=True)


def guarded(callback: Callable[..., None], *args: Message) -> None:
    """Keep an error in a callback from ending paho's thread."""
    try:
        callback(*args)
    except Exception:
        log.exception("An MQTT handler failed.")
