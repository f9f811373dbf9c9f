"""Whether the broker lets this device publish and subscribe, which being connected does not show."""

import json
import secrets
import time
from concurrent.futures import wait
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from queue import Empty, SimpleQueue

from sunahead.commissioning.verdicts import Status, Verdict
from sunahead.config.site import Site
from sunahead.delivery import messages
from sunahead.mqtt.connection import Connection
from sunahead.outputs import sparkplug
from sunahead.outputs.publisher import status_payload
from sunahead.service.state import site_folder

ANSWER_S = 10.0


class BrokerCheck:
    """No test message goes to a topic that is used for control, and none is retained."""

    def __init__(self, site: Site, service_runs: bool) -> None:
        self._site, self._service_runs = site, service_runs
        self._test_topic, self._inbox = self._topic("doctor"), SimpleQueue[bytes]()
        self.echoes = False  # whether a test message has come back
        self.connection = Connection(site.mqtt, "doctor")
        self.connection.subscribe(self._test_topic, lambda each: self._inbox.put(each.payload), optional=True)
        for topic in (self._topic(messages.OFFER), self._topic(messages.CHUNK)):
            self.connection.subscribe(topic, lambda _: None)
        if site.sparkplug:
            self.connection.subscribe(
                sparkplug.topic_of(site.sparkplug, site.site.name, "NCMD"), lambda _: None
            )

    def judge(self) -> Verdict:
        """Call it once `connection` is open."""
        refusals = self._ask_the_service() if self._service_runs else self._try_own_topics()
        if refusals:
            return "fail", " ".join(refusals)
        where = f"{'broker' if self._site.mqtt.broker else 'embedded broker'} at {self.connection.where}"
        self.echoes = self.comes_back(secrets.token_hex(8).encode())
        if self.echoes:
            return "ok", f"The {where} passed a test message back. Forecasts go to {self._topic('forecast')}."
        # A list that is older than the test topic may still allow all that the service needs.
        status: Status = "warn" if refusals is not None and self.connection.tells_refusals else "fail"
        return status, (
            f"Connected to the {where}, but a test message did not come back. Check that its access list "
            f"lets this device write and read {self._test_topic}, and the rest of mosquitto.acl."
        )

    def comes_back(self, payload: bytes) -> bool:
        deadline_s = time.monotonic() + ANSWER_S
        if self._is_taken(self._test_topic, payload):
            with suppress(Empty):
                while self._inbox.get(timeout=max(deadline_s - time.monotonic(), 0)) != payload:
                    pass
                return True
        return False

    def _try_own_topics(self) -> list[str] | None:
        """Say what is true while the service is stopped. Return the refusals, or None if none would show."""
        if not self.connection.tells_refusals:
            return None
        site = self._site
        truths = {self._topic("status"): status_payload(site, "stopped")}
        if site.sparkplug:
            death = sparkplug.death(sparkplug.last_bd_seq(site_folder(site)), time.time())
            truths[sparkplug.topic_of(site.sparkplug, site.site.name, "NDEATH")] = death
        return [
            f"The broker at {self.connection.where} does not allow publishing to {topic}. "
            "Check its access list, and that mqtt.username is the name in that topic."
            for topic, payload in truths.items()
            if not self._is_taken(topic, payload)
        ]

    def _ask_the_service(self) -> list[str] | None:
        """Return the running service's problems with the broker, or None if it has no page to ask."""
        page = self._site.page
        if not (page.enabled and page.port):
            return None
        loopback = "127.0.0.1" if page.listen.version == 4 else "::1"
        host = loopback if page.listen.is_unspecified else str(page.listen)
        try:
            with closing(HTTPConnection(host, page.port, timeout=ANSWER_S)) as http:
                http.request("GET", "/healthz")
                problems = json.load(http.getresponse())["problems"]
        except (OSError, HTTPException, ValueError, KeyError):
            return None
        return [problem.removeprefix("broker: ") for problem in problems if problem.startswith("broker: ")]

    def _is_taken(self, topic: str, payload: bytes) -> bool:
        receipt = self.connection.publish(topic, payload)
        return bool(wait([receipt], ANSWER_S).done) and receipt.result()

    def _topic(self, leaf: str) -> str:
        return self._site.mqtt.topic(self._site.site.name, leaf)
