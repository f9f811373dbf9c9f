"""Running the service against the simulator, and listening to it as a subscriber would."""

import json
import secrets
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import datetime, timezone
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from sunahead.config.device import DeviceSettings
from sunahead.config.mqtt import LOOPBACK, MqttSettings
from sunahead.config.page import PageSettings
from sunahead.config.site import Site
from sunahead.demo.devices import EveryMinute
from sunahead.demo.screen import Screen
from sunahead.errors import SunaheadError
from sunahead.forecasting.message import format_time
from sunahead.mqtt.broker import EmbeddedBroker
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message
from sunahead.observations import to_datetime
from sunahead.sampling.history import PAST_MIN
from sunahead.service.clock import SimulatedClock
from sunahead.service.loop import Service
from sunahead.simulator.site import SimulatedSite, demo_site

START = datetime(2026, 6, 21, 10, 0, tzinfo=timezone.utc)  # noon at the demo site
SEED = 9  # clouds come and go within the first half hour
FRAMES_AT_START = 12  # so that the first forecast already sees the clouds move
ARRIVAL_S, POLL_S = 30, 0.1


def run_demo(
    minutes: int | None, speed: float | None, broker: MqttSettings | None, page: bool, stop: threading.Event
) -> None:
    """Show `minutes` forecasts, or with None go on until `stop` is set. Nothing is left on disk."""
    with ExitStack() as stack:
        mqtt = broker or _own_broker(stack)
        site = _site(mqtt, page, Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sunahead-"))))
        topic, inbox = mqtt.topic(site.site.name, "forecast"), SimpleQueue[Message]()
        subscriber = Connection(mqtt, "demo")
        subscriber.subscribe(topic, inbox.put)
        stack.enter_context(subscriber)

        world = SimulatedSite(site, SEED, "broken")
        # Paced, it ticks twice a real second, which keeps the status page responsive.
        clock = SimulatedClock(START.timestamp(), speed, min(60, speed / 2) if speed else 60)
        camera, meter = EveryMinute(world.frame, FRAMES_AT_START), EveryMinute(world.reading, PAST_MIN)
        service = stack.enter_context(closing(Service(site, clock, camera, meter)))
        service.publisher.connection.wait_connected()

        screen, page_url = Screen(world), service.page.url if service.page else None
        screen.introduce(mqtt, topic, embedded=broker is None, page_url=page_url)
        _show_forecasts(service, clock, subscriber, inbox, screen, minutes, stop)
        screen.conclude(suggest_live=not page)


def _show_forecasts(
    service: Service,
    clock: SimulatedClock,
    subscriber: Connection,
    inbox: SimpleQueue[Message],
    screen: Screen,
    minutes: int | None,
    stop: threading.Event,
) -> None:
    """Once a forecast has come through, the settings are right, and a lost broker is only waited for."""
    ends = subscriber, service.publisher.connection
    while not stop.is_set():
        cycles, sessions = service.cycles, _sessions(*ends)

        def is_cut_off(before: list[int] | None = sessions) -> bool:
            return stop.is_set() or before is None or before != _sessions(*ends)

        service.tick()
        if service.cycles > cycles:
            issued_at = to_datetime(clock.now_s() // 60 * 60)
            if forecast := _receive(inbox, format_time(issued_at), is_cut_off):
                screen.show(forecast)
            elif screen.shown:
                screen.miss(issued_at)
            elif not stop.is_set():
                cause = service.publisher.fault or "Check that its access list allows sunahead/demo/#."
                raise SunaheadError(f"No forecast came back from the broker. {cause}")
        if service.cycles == minutes:
            break
        service.idle(stop)


def _own_broker(stack: ExitStack) -> MqttSettings:
    embedded = stack.enter_context(closing(EmbeddedBroker(MqttSettings(), any_port=True)))
    return MqttSettings(broker=f"mqtt://{LOOPBACK}:{embedded.port}", protocol="3.1.1")


def _site(mqtt: MqttSettings, page: bool, folder: Path) -> Site:
    return demo_site().model_copy(
        update={
            # An ID of its own, or two demos on one broker would keep evicting each other.
            "mqtt": mqtt.model_copy(update={"client_id": f"sunahead-{secrets.token_hex(4)}"}),
            "device": DeviceSettings(state_dir=folder, issue_delay_s=0),
            "page": PageSettings(port=_page_port()) if page else PageSettings(enabled=False),
        }
    )


def _page_port() -> int:
    """Return the status page's usual port, or 0 for any free one if that is taken."""
    try:
        socket.create_server((LOOPBACK, PageSettings().port)).close()
    except OSError:
        return 0
    return PageSettings().port


def _receive(
    inbox: SimpleQueue[Message], issued_at: str, has_failed: Callable[[], bool]
) -> dict[str, Any] | None:
    """Return the forecast just published, passing over what earlier demos left on the broker."""
    deadline_s = time.monotonic() + ARRIVAL_S
    while time.monotonic() < deadline_s:
        try:
            message = inbox.get(timeout=POLL_S)
        except Empty:
            if has_failed():
                break
            continue
        if not message.retain and issued_at.encode() in message.payload:
            forecast = json.loads(message.payload)
            if forecast["issued_at"] == issued_at:
                return forecast
    return None


def _sessions(*connections: Connection) -> list[int] | None:
    """Return the number of each one's present session, or None if any is offline."""
    return [each.connections for each in connections] if all(each.connected for each in connections) else None
