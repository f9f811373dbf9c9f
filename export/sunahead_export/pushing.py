"""The workstation's end of a push. docs/researchers/delivery.md has the protocol."""

import hashlib
import queue
import secrets
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sunahead.bundles.archive import naming
from sunahead.bundles.bundle import read_bundle
from sunahead.bundles.signature import check_signer
from sunahead.config.mqtt import MqttSettings
from sunahead.delivery import messages
from sunahead.delivery.messages import FINAL_STAGES, Offer, Report
from sunahead.errors import SunaheadError
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message
from sunahead.mqtt.retained import survey
from sunahead_export import holding

REPEAT_OFFER_S = 3.0
MAX_WAITING_REPORTS = 10_000


@dataclass
class Delivery:
    """One site's share of a push."""

    site: str
    heard_s: float  # monotonic, as is `sent_s`
    report: Report | None = None  # the latest about this bundle
    busy_with: str | None = None  # the label of another that the device is taking
    finished: bool = False
    sent_s: float = -REPEAT_OFFER_S
    attempt: int = 0
    sent_offset: int | None = None  # of the latest chunk
    asking: bool = False  # an offer has gone out since that chunk

    @property
    def succeeded(self) -> bool:
        return self.report is not None and self.report.stage in ("installed", "trial")

    @property
    def is_decided(self) -> bool:
        return self.report is not None and self.report.stage in (*FINAL_STAGES, "trial")


class Push:
    """Sends a chunk whenever a device says which one it wants, so it resumes after any interruption."""

    def __init__(self, path: Path, settings: MqttSettings, *, trial: bool = False) -> None:
        bundle = read_bundle(path)
        with naming(path):
            check_signer(bundle.signer, [str(bundle.signer)])  # any key will do: devices know whom they trust
        self._content, self._settings = path.read_bytes(), settings
        self.trial_is_signed = bundle.manifest.trial
        self.offer = Offer.model_validate(
            {
                "push": secrets.token_hex(8),
                "attempt": 0,
                "sha256": hashlib.sha256(self._content).hexdigest(),
                "size": len(self._content),
                "label": bundle.manifest.label,
                "version": bundle.manifest.version,
                "signer": bundle.signer,
                "trial": trial or self.trial_is_signed,
            }
        )

    def run(
        self,
        sites: Iterable[str],
        timeout_s: float,
        *,
        await_trials: bool = False,
        progress: Callable[[Delivery], None] = lambda _: None,
    ) -> list[Delivery]:
        """Return when each site has an outcome, or has been silent or busy for `timeout_s`."""
        final = FINAL_STAGES if await_trials else (*FINAL_STAGES, "trial")
        reports: queue.Queue[tuple[str, Report]] = queue.Queue(MAX_WAITING_REPORTS)

        def on_report(site: str, message: Message) -> None:
            if report := Report.parse(message.payload):
                with suppress(queue.Full):
                    reports.put_nowait((site, report))

        connection, sites = Connection(self._settings, "push"), list(dict.fromkeys(sites))
        for site in sites:
            connection.subscribe(self._settings.topic(site, messages.REPORT), partial(on_report, site))
        with connection:
            deliveries = {site: Delivery(site, time.monotonic()) for site in sites}
            while waiting := [delivery for delivery in deliveries.values() if not delivery.finished]:
                for delivery in waiting:
                    if time.monotonic() - delivery.heard_s > timeout_s:
                        delivery.finished = True
                    elif time.monotonic() - delivery.sent_s > self._patience_s(delivery, timeout_s):
                        self._offer(connection, delivery)
                with suppress(queue.Empty):
                    site, report = reports.get(timeout=0.1)
                    if not deliveries[site].finished:
                        self._answer(connection, deliveries[site], report, final)
                        progress(deliveries[site])
            if connection.fault and not any(delivery.report for delivery in deliveries.values()):
                raise SunaheadError(connection.fault)
        return list(deliveries.values())

    def hold(self, site: str, days: int) -> None:
        """Leave the bundle at the broker, for a site that `run` did not reach."""
        holding.hold(self._settings, site, self.offer, self._content, days)

    def _patience_s(self, delivery: Delivery, timeout_s: float) -> float:
        on_trial = delivery.report and delivery.report.stage == "trial"  # which takes a day
        return timeout_s / 3 if on_trial else REPEAT_OFFER_S

    def _offer(self, connection: Connection, delivery: Delivery) -> None:
        delivery.attempt, delivery.asking, delivery.sent_s = delivery.attempt + 1, True, time.monotonic()
        offer = self.offer.model_copy(update={"attempt": delivery.attempt})
        connection.publish(self._settings.topic(delivery.site, messages.OFFER), offer.to_json())

    def _answer(
        self, connection: Connection, delivery: Delivery, report: Report, final: Collection[str]
    ) -> None:
        is_reply = report.push == self.offer.push
        if report.sha256 != self.offer.sha256:
            delivery.busy_with = report.label if is_reply else delivery.busy_with
            return
        if not (is_reply or delivery.report):  # left over from an earlier push
            return
        delivery.report, delivery.busy_with, delivery.heard_s = report, None, time.monotonic()
        delivery.finished = report.stage in final
        # Messages arrive in order, so a chunk is lost only if the answer to a later offer still asks for it.
        lost = delivery.asking and is_reply and report.attempt == delivery.attempt
        if report.stage == "receiving" and (report.received != delivery.sent_offset or lost):
            topic = self._settings.topic(delivery.site, messages.CHUNK)
            size = min(messages.CHUNK_BYTES, connection.room_bytes(topic) - messages.CHUNK_HEADER_BYTES)
            data = self._content[report.received : report.received + size]
            connection.publish(topic, messages.pack_chunk(self.offer.sha256, report.received, data))
            delivery.sent_offset, delivery.asking, delivery.sent_s = report.received, False, time.monotonic()


def latest_reports(
    settings: MqttSettings, sites: Collection[str], listen_s: float = 2.0
) -> dict[str, Report]:
    """Return the retained report of each of `sites`, or with none of every site that has one."""
    found = survey(settings, sites, [messages.REPORT], listen_s)
    reports = {site: Report.parse(left[messages.REPORT].payload) for site, left in found.items()}
    return {site: report for site, report in reports.items() if report}
