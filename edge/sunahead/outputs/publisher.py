"""Everything the device publishes about its forecasts, and what it does while the broker is away."""

import hashlib
import json
import socket
from collections.abc import Callable
from typing import Any

from sunahead.config.site import Site
from sunahead.forecasting.message import VALID_FOR_S, Forecast
from sunahead.mqtt.connection import GOODBYE_S, Connection
from sunahead.mqtt.link import Message, Receipt
from sunahead.outputs.alerts import Active, alert_message, next_alerts
from sunahead.outputs.backlog import Backlog
from sunahead.outputs.scalars import as_numbers, scalars
from sunahead.outputs.sparkplug import EdgeNode

STATUS_SCHEMA = 1
HISTORY_BATCH = 20  # messages a tick, which leaves a slow link room for the live forecast


class Publisher:
    """Call every method on the forecasting thread."""

    def __init__(self, site: Site, backlog: Backlog, now_s: Callable[[], float]) -> None:
        self._site, self._backlog, self._now_s = site, backlog, now_s
        self._latest: Forecast | None = None
        self._status: dict[str, Any] | None = None
        self._alerts: Active = {}
        self._unconfirmed: dict[Receipt, bytes] = {}
        self._history_sent: dict[Receipt, int] = {}
        self._history_paused = False
        self._greeted = 0  # the connection that has been given the retained messages
        mqtt = site.mqtt.model_copy(update={"client_id": site.mqtt.client_id or _lasting_id(site)})
        will = Message(self._topic("status"), self._status_payload("lost", {}), retain=True)
        self.connection = Connection(mqtt, "forecast", will=lambda: will).start()
        self._node = EdgeNode(site.sparkplug, mqtt, site.site.name, now_s) if site.sparkplug else None

    @property
    def fault(self) -> str | None:
        return self.connection.fault or (self._node.connection.fault if self._node else None)

    def summary(self) -> dict[str, Any]:
        return {
            "connected": self.connection.connected,
            "connections": self.connection.connections,
            "history_waiting": len(self._backlog),
            "history_dropped": self._backlog.dropped,
        } | ({"sparkplug_born": self._node.born} if self._node else {})

    def publish_forecast(self, forecast: Forecast) -> None:
        payload = (
            forecast.to_json().encode()
        )  # raises for a value that is not finite, before anything is sent
        before, self._alerts = self._alerts, next_alerts(self._site.alerts, self._alerts, forecast)
        self._latest, self._history_paused = forecast, False
        connections = self.connection.connections if self.connection.connected else self._greeted
        newly_connected, self._greeted = connections != self._greeted, connections
        self._unconfirmed[self._send_latest(forecast, payload, bool(before) or newly_connected)] = payload
        self._collect_receipts()
        if self._node or self._site.mqtt.flat_topics:
            values = scalars(forecast, self._alerts)
            if self._node:
                self._node.publish(values)
            if self._site.mqtt.flat_topics:
                for name, number in as_numbers(values).items():
                    self.connection.publish(self._topic(f"flat/{name}"), number, qos=0)

    def publish_status(self, status: dict[str, Any]) -> None:
        # It expires, so that a broker that restarts without sending the will does not show "online" for ever.
        self._status, payload = status, self._status_payload("online", status)
        self.connection.publish(self._topic("status"), payload, retain=True, expiry_s=VALID_FOR_S)

    def attend(self) -> None:
        """Bring a new connection up to date, and send the next part of the history."""
        self._collect_receipts()
        if not self.connection.connected:
            return
        if self._greeted != self.connection.connections:
            self._greeted, self._history_paused = self.connection.connections, False
            if self._latest and 0 < self._life_s(self._latest) <= VALID_FOR_S:
                self._send_latest(self._latest, self._latest.to_json().encode(), alerts_changed=True)
            if self._status:
                self.publish_status(self._status | {"broker": self.summary()})
        if not self._history_sent and not self._history_paused:
            for number, payload in self._backlog.oldest(HISTORY_BATCH).items():
                self._history_sent[self.connection.publish(self._topic("history"), payload)] = number

    def close(self) -> None:
        """Say "stopped", and leave in the backlog whatever the broker has not confirmed."""
        self.connection.publish(self._topic("status"), self._status_payload("stopped", {}), retain=True)
        self.connection.flush(GOODBYE_S)
        if self._node:
            self._node.close()
        self.connection.close()
        self._collect_receipts()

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

    def _collect_receipts(self) -> None:
        for receipt in [receipt for receipt in self._unconfirmed if receipt.done()]:
            payload = self._unconfirmed.pop(receipt)
            if not receipt.result():
                self._backlog.add(payload)
        for receipt in [receipt for receipt in self._history_sent if receipt.done()]:
            number = self._history_sent.pop(receipt)
            if receipt.result():
                self._backlog.remove(number)
            else:
                # Until the next forecast or connection, in case the broker forbids the topic.
                self._history_paused = True

    def _life_s(self, forecast: Forecast) -> int:
        return int(forecast.valid_until.timestamp() - self._now_s())

    def _status_payload(self, state: str, details: dict[str, Any]) -> bytes:
        message = {"schema": STATUS_SCHEMA, "site": self._site.site.name, "state": state} | details
        return json.dumps(message, separators=(",", ":"), allow_nan=False).encode()

    def _topic(self, leaf: str) -> str:
        return self._site.mqtt.topic(self._site.site.name, leaf)


def _lasting_id(site: Site) -> str:
    """Return a client ID that survives a restart, so that the broker ends the old session before the new."""
    identity = f"{socket.gethostname()} {site.mqtt.topic(site.site.name, '')}"
    return f"sunahead-{hashlib.sha256(identity.encode()).hexdigest()[:8]}"
