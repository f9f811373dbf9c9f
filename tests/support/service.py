"""The real service on a simulated plant, with a clock that the test drives."""

import threading
from datetime import datetime, timezone
from pathlib import Path

from sunahead.config.site import Site
from sunahead.demo.devices import EveryMinute
from sunahead.service.clock import SimulatedClock
from sunahead.service.loop import Service
from sunahead.simulator.site import SimulatedSite, demo_site
from sunahead.solar.plant import Plant
from support.forecasting import check_message
from support.mqtt import wait_until

DOCS = Path(__file__).parents[2] / "docs"
NOON = datetime(2026, 6, 21, 12, 0, tzinfo=timezone.utc)
HEALTHY = ("camera+meter",)


def make_site(folder, broker_url, **sections):
    """Return the demo's site, with each of `sections` merged over its own."""
    given = demo_site().model_dump(exclude_unset=True) | {
        "mqtt": {"broker": broker_url},
        "device": {"state_dir": folder / "state", "issue_delay_s": 0},
        "page": {"enabled": False},
        "forecast": {"futures": 4, "horizons_min": [1, 5, 15, 60]},
    }
    for name, section in sections.items():
        given[name] = (given.get(name) or {}) | section
    return Site.model_validate(given)


def state_of(forecast):
    """Return a forecast's mode and flags."""
    return forecast["mode"], *forecast["flags"]


def faults_of(forecast):
    """As `state_of`, for a test whose meter has only just begun to send."""
    return tuple(word for word in state_of(forecast) if word != "short_history")


def minutes_of(forecasts, start=NOON):
    """Return the issue times as minutes after `start`."""
    times = [datetime.fromisoformat(forecast["issued_at"].replace("Z", "+00:00")) for forecast in forecasts]
    return [(time - start).total_seconds() / 60 for time in times]


class Rig:
    """Use it in a `with` block. Keywords are site-file sections, such as `mqtt={"flat_topics": True}`.

    The camera and the meter are simulated unless the sections name a source. `listener` hears every topic
    from the start; after the broker has been restarted, call `listen` again.
    """

    def __init__(self, folder, broker, *, start=NOON, sky="broken", connect=True, **sections):
        self.broker, self.site = broker, make_site(folder, broker.url, **sections)
        self.world = SimulatedSite(self.site, 1, sky, size_px=96)
        self.clock = SimulatedClock(start.timestamp())
        self.camera = None if self.site.camera.source else EveryMinute(self.world.frame, 3)
        self.meter = None if "meter" in sections else EveryMinute(self.world.reading, 30)
        self.listener = self.listen() if connect else None
        self.start(connect)

    def start(self, connect=True):
        self.service = Service(self.site, self.clock, self.camera, self.meter)
        if connect:
            self.wait_connected()

    def restart(self):
        self.service.close()
        self.start()

    def listen(self, **options):
        self.listener = self.broker.listen(**options)
        return self.listener

    def wait_connected(self):
        self.service.publisher.connection.wait_connected(60, through_faults=True)

    def wait_for_meter(self):
        """Return once an MQTT meter has subscribed, and has got all that the broker has acknowledged."""
        connection = self.service._inputs._meter._connection
        connection.wait_connected(60, through_faults=True)
        connection.subscribe("sync", print)
        connection.flush(60)

    def topic(self, leaf):
        return self.site.mqtt.topic(self.site.site.name, leaf)

    def run(self, minutes=1):
        """Run that many cycles. Return the last forecast as the listener got it, or None if offline."""
        online = self.listener is not None and self.service.publisher.connection.connected
        heard = len(self.listener.on(self.topic("status"))) if online else 0
        goal = self.service.cycles + minutes
        while self.service.cycles < goal:
            self.service.tick()
            self.service.idle(threading.Event())
        if not online:
            return None
        wait_until(
            lambda: any(s.get("heartbeat") == goal for s in self.listener.json(self.topic("status"))[heard:])
        )
        return self.listener.json(self.topic("forecast"))[-1]

    def tick_until(self, condition):
        """Let the service do its work between forecasts, while its clock stands still."""
        self.clock.wait(-1e-3, threading.Event())  # `run` left it at the instant the next forecast falls due
        wait_until(lambda: self.service.tick() or condition())
        self.clock.wait(1e-3, threading.Event())

    def problems(self):
        return " ".join(self.status()["problems"])

    def forecasts(self):
        return self.listener.json(self.topic("forecast"))

    def status(self):
        return self.listener.json(self.topic("status"))[-1]

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.service.close()
        if failure is None and self.listener:
            for forecast in self.forecasts() + self.listener.json(self.topic("history")):
                check_message(forecast, Plant(self.site).limit)
