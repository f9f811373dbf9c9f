"""Everything the device publishes about its forecasts, and what it does while the broker is away."""

import hashlib
import json
import socket
from collections.abc import Callable
from typing import Any

from sunahead.config.site import Site
from sunahead.forecasting.message import VALID_FOR_S, Forecast
from sunahead.forecasting.trust import Quality, is_grounded, quality_of
from sunahead.mqtt.connection import GOODBYE_S, Connection
from sunahead.mqtt.link import Message, Receipt
from sunahead.outputs.alerts import Active, alert_message, next_alerts
from sunahead.outputs.backlog import Backlog
from sunahead.outputs.history import History
from sunahead.outputs.scalars import as_numbers, scalars
from sunahead.outputs.sent import SentForecasts
from sunahead.outputs.sparkplug import EdgeNode

STATUS_SCHEMA = 1


class Publisher:
    """Call every method on the forecasting thread. What must survive a restart is kept beside `backlog`."""

    def __init__(self, site: Site, backlog: Backlog, now_s: Callable[[], float]) -> None:
        self._site, self._backlog, self._now_s = site, backlog, now_s
        self._latest: Forecast | None = None
        self._quality: Quality | None = None  # that the latest single values were sent with
        self._status: dict[str, Any] | None = None
        self._alerts: Active = {}
        self._greeted = 0  # the connection that has been given the retained messages
        mqtt = site.mqtt.model_copy(update={"client_id": site.mqtt.client_id or _lasting_id(site)})
        will = Message(self._topic("status"), status_payload(site, "lost"), retain=True)
        self.connection = Connection(mqtt, "forecast", will=lambda: will)
        folder = backlog.folder.parent
        self._history = History(
            self.connection, self._topic("history"), backlog, SentForecasts(folder / "sent")
        )
        self.connection.start()
        self._node = EdgeNode(site.sparkplug, mqtt, site.site.name, now_s, folder) if site.sparkplug else None

    @property
    def fault(self) -> str | None:
        return self.connection.fault or (self._node.fault if self._node else None)

    def summary(self) -> dict[str, Any]:
        return {
            "connected": self.connection.connected,
            "connections": self.connection.connections,
            "history_waiting": len(self._backlog),
            "history_dropped": self._backlog.dropped,
        } | ({"sparkplug_born": self._node.born} if self._node else {})

    def publish_forecast(self, forecast: Forecast) -> None:
        payload = forecast.to_json().encode()  # raises for a value that is not finite, before any is sent
        alerts_stood, trust_changed = (
            bool(self._alerts),
            is_grounded(forecast) != is_grounded(self._latest or forecast),
        )
        self._latest, self._alerts = forecast, next_alerts(self._site.alerts, self._alerts, forecast)
        receipt = self._send_latest(
            forecast, payload, self._is_new_connection() or alerts_stood or trust_changed
        )
        self._history.follow(receipt, payload)
        self._send_scalars(forecast)

    def publish_status(self, status: dict[str, Any]) -> None:
        # It expires, so that a broker that restarts without sending the will does not show "online" for ever.
        self._status, payload = status, status_payload(self._site, "online", status)
        self.connection.publish(self._topic("status"), payload, retain=True, expiry_s=VALID_FOR_S)

    def attend(self) -> None:
        """Mark values that have gone stale, bring a new connection up to date, and go on with the history."""
        self._history.collect_receipts()
        if self._latest and self._quality != "stale" and quality_of(self._latest, self._now_s()) == "stale":
            self._send_scalars(self._latest)
        if self._node:
            self._node.attend()
        if self._is_new_connection():
            if self._latest and 0 < self._life_s(self._latest) <= VALID_FOR_S:
                self._send_latest(self._latest, self._latest.to_json().encode(), alerts_changed=True)
            if self._status:
                self.publish_status(self._status | {"broker": self.summary()})
        if self.connection.connected:
            self._history.send_next()

    def close(self) -> None:
        """Say "stopped", and leave in the backlog whatever the broker has not confirmed."""
        self.connection.publish(self._topic("status"), status_payload(self._site, "stopped"), retain=True)
        self.connection.flush(GOODBYE_S)
        if self._node:
            self._node.close()
        self.connection.close()
        self._history.close()

    def _is_new_connection(self) -> bool:
        """True once for each connection."""
        if not self.connection.connected or self._greeted == self.connection.connections:
            return False
        self._greeted = self.connection.connections
        self._history.start_afresh()
        return True

    def _send_scalars(self, forecast: Forecast) -> None:
        self._quality = quality_of(forecast, self._now_s())
        if not (self._node or self._site.mqtt.flat_topics):
            return
        values = scalars(forecast, self._alerts, self._quality)
        if self._node:
            self._node.publish(values)
        if self._site.mqtt.flat_topics:
            # Sent again, the numbers of a stale forecast would look like news.
            news = {"usable": values["usable"]} if self._quality == "stale" else values
            for name, number in as_numbers(news).items():
                self.connection.publish(self._topic(f"flat/{name}"), number, qos=0)

    def _send_latest(self, forecast: Forecast, payload: bytes, alerts_changed: bool) -> Receipt:
        life_s = max(1, self._life_s(forecast))
        receipt = self.connection.publish(self._topic("forecast"), payload, retain=True, expiry_s=life_s)
        if self._alerts or alerts_changed:
            # A standing alert is repeated and expires. The all-clear is sent once and stays.
            message = json.dumps(alert_message(self._alerts, forecast), separators=(",", ":"))
            self.connection.publish(
                self._topic("alert"), message, retain=True, expiry_s=life_s if self._alerts else None
            )
        return receipt

    def _life_s(self, forecast: Forecast) -> int:
        return int(forecast.valid_until.timestamp() - self._now_s())

    def _topic(self, leaf: str) -> str:
        return self._site.mqtt.topic(self._site.site.name, leaf)


def status_payload(site: Site, state: str, details: dict[str, Any] | None = None) -> bytes:
    message = {"schema": STATUS_SCHEMA, "site": site.site.name, "state": state} | (details or {})
    return json.dumps(message, separators=(",", ":"), allow_nan=False).encode()


def _lasting_id(site: Site) -> str:
    """Return a client ID that survives a restart, so that the broker ends the old session before the new."""
    identity = f"{socket.gethostname()} {site.mqtt.topic(site.site.name, '')}"
    return f"sunahead-{hashlib.sha256(identity.encode()).hexdigest()[:8]}"
