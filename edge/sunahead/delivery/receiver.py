"""The device's end of a push."""

import logging
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from sunahead.bundles.archive import MB, check_size, file_sha256, naming
from sunahead.bundles.signature import check_signer
from sunahead.config.mqtt import MqttSettings
from sunahead.config.site import Site
from sunahead.delivery import install, messages
from sunahead.delivery.held import Collector
from sunahead.delivery.messages import Offer, Outcome, Report, Stage
from sunahead.delivery.store import Slot, Store
from sunahead.errors import SunaheadError
from sunahead.locking import Stopped
from sunahead.mqtt.connection import Connection
from sunahead.mqtt.link import Message

ABANDONED_S = 20.0  # a transfer that is silent this long gives way to another bundle
MAX_OFFERS_PER_S = 20
SPARE_BYTES = 50 * MB  # of disk that a push must leave free
CALLED = "The bundle"
log = logging.getLogger(__name__)


class Receiver:
    """Takes one bundle at a time: chunks on the network thread, then the install on a thread of its own."""

    def __init__(self, site: Site, settings: MqttSettings) -> None:
        self._site, self._store = site, Store(site.device.state_dir)
        self._lock, self._stop = threading.RLock(), threading.Event()
        self._installer: threading.Thread | None = None
        self._heard: Offer | None = None  # the latest offer
        self._taken: Offer | None = None  # the one being received or installed, or last refused
        self._shown: Outcome | None = None  # what reports say
        self._settled: Outcome | None = None  # the latest that the service has acted on
        self._running: Slot | None = None
        self._device: dict[str, str | None] = {}
        self._received, self._chunk_s, self._second, self._offers = 0, 0.0, 0, 0
        self._report_topic = settings.topic(site.site.name, messages.REPORT)
        self._connection = Connection(settings, "update", on_connect=self._report)
        self._connection.subscribe(settings.topic(site.site.name, messages.OFFER), self._on_offer)
        self._connection.subscribe(settings.topic(site.site.name, messages.CHUNK), self._on_chunk)
        self._collector = Collector(
            self, self._store, self._connection, partial(settings.topic, site.site.name)
        )

    def start(self) -> None:
        self._connection.start()
        self._collector.start()

    def answer(self, offer: Offer) -> None:
        with self._lock:
            self._heard = offer
            if not (self._is_answered(offer) or (self._is_busy() and not self._resumes(offer))):
                self._taken = offer
                with self._refusing():
                    self._consider(offer)
            self._report()

    def take_chunk(self, sha256: str, offset: int, data: bytes) -> None:
        with self._lock:
            offer = self._taken
            if not (offer and self._resumes(offer) and (sha256, offset) == (offer.sha256, self._received)):
                return  # a duplicate or a stray; a sender that hears nothing repeats its offer
            with self._refusing():
                with self._part(offer).open("ab") as file:
                    self._received += file.write(data[: offer.size - self._received])
                self._advance(offer)
            self._report()

    def standing(self, offer: Offer) -> tuple[Stage | None, int]:
        """Return the bundle's stage, or None if another has the device's attention, and the bytes held."""
        with self._lock:
            is_shown = self._shown and self._shown.sha256 == offer.sha256
            return self._shown.stage if self._shown and is_shown else None, self._received

    def announce(self, outcome: Outcome | None, running: Slot | None, device: dict[str, str | None]) -> None:
        """Take note of what the service now runs. `device` has a report's model, backend and backend_note."""
        with self._lock:
            if (outcome, running, device) == (self._settled, self._running, self._device):
                return
            if outcome != self._settled and not self._is_ahead_of(outcome):
                self._shown = outcome
            self._settled, self._running, self._device = outcome, running, device
            self._report()

    def close(self) -> None:
        self._stop.set()
        self._collector.stop()
        self._connection.close()
        self._collector.join()
        if self._installer:
            self._installer.join()

    def _is_ahead_of(self, outcome: Outcome | None) -> bool:
        """Whether reports are about a bundle on its way in, which matters more than an earlier one's news."""
        if self._shown is None or (outcome and outcome.sha256 == self._shown.sha256):
            return False
        return self._is_busy()

    def _is_busy(self) -> bool:
        stage = self._shown and self._shown.stage
        if stage == "receiving":
            return time.monotonic() - self._chunk_s < ABANDONED_S
        return stage in ("checking", "building", "switching") and bool(
            self._installer and self._installer.is_alive()
        )

    def _on_offer(self, message: Message) -> None:
        # A retained offer would come back at every connection, long after its sender has gone.
        if not (message.retain or self._too_many_offers()) and (offer := Offer.parse(message.payload)):
            self.answer(offer)

    def _on_chunk(self, message: Message) -> None:
        if chunk := messages.unpack_chunk(message.payload):
            self.take_chunk(*chunk)

    def _too_many_offers(self) -> bool:
        second = int(time.monotonic())
        self._second, self._offers = second, self._offers + 1 if second == self._second else 1
        return self._offers > MAX_OFFERS_PER_S

    def _is_answered(self, offer: Offer) -> bool:
        """Whether this repeats an offer whose answer stands. Another push of a refused bundle starts anew."""
        if not (self._taken and self._shown and self._shown.sha256 == offer.sha256):
            return False
        stage = self._shown.stage
        return stage == "switching" or (stage == "refused" and self._taken.push == offer.push)

    def _resumes(self, offer: Offer) -> bool:
        return self._shown is not None and (self._shown.stage, self._shown.sha256) == (
            "receiving",
            offer.sha256,
        )

    def _consider(self, offer: Offer) -> None:
        site = self._site
        if offer.schema_ > messages.SCHEMA:
            raise SunaheadError("The offer is too new for this device. Upgrade Sunahead on it.")
        install.require_trusted_keys(site)
        state = self._store.read()
        candidate = state.candidate if state.candidate and state.candidate.sha256 == offer.sha256 else None
        if candidate and not offer.trial and not install.is_signed_for_trial(self._store.path(candidate)):
            self._show("switching", "ending the trial early")
            with self._store.changing() as state:
                if state.candidate:
                    state.activate(state.candidate, "It was pushed again without --trial.")
        elif self._settled and self._settled.sha256 == offer.sha256:
            self._shown = self._settled
        elif self._running and self._running.sha256 == offer.sha256:
            self._shown = self._running.outcome("installed")
        else:
            with naming(CALLED):
                check_size("is", offer.size, install.max_bundle_bytes(site))
                check_signer(offer.signer, site.updates.trusted_keys)
            install.require_newer(offer.version, state, CALLED)
            if offer.trial:
                install.require_meter(site)
            self._begin(offer)

    def _begin(self, offer: Offer) -> None:
        part = self._part(offer)
        part.parent.mkdir(parents=True, exist_ok=True)
        for other in set(part.parent.glob("*.part")) - {part}:
            other.unlink()
        part.touch()
        self._received = part.stat().st_size
        needed = 2 * offer.size - self._received + SPARE_BYTES  # the install works on a copy
        if (free := shutil.disk_usage(part.parent).free) < needed:
            raise SunaheadError(
                f"The device has {free // MB} MB of disk free and needs {needed // MB}. Make room."
            )
        self._advance(offer)

    def _advance(self, offer: Offer) -> None:
        self._chunk_s = time.monotonic()
        if self._received < offer.size:
            self._show("receiving")
            return
        self._show("checking")
        self._installer = threading.Thread(target=self._install, args=(offer,), name="install", daemon=True)
        self._installer.start()

    def _install(self, offer: Offer) -> None:
        def progress(stage: Stage, doing: str) -> None:
            log.info("Installing %s: %s.", offer.label, doing)
            with self._lock:
                self._show(stage, doing)
                self._report()

        part = self._part(offer)
        with self._refusing():
            if file_sha256(part) != offer.sha256:
                raise SunaheadError(f"{CALLED} was damaged or altered on its way. Push it again.")
            install.install(
                part, self._site, trial=offer.trial, called=CALLED, progress=progress, stop=self._stop
            )
            part.unlink(missing_ok=True)
        self._report()

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except Stopped:
            pass  # what has arrived is kept, and the next offer takes it from there
        except Exception as error:
            reason = str(error) if isinstance(error, SunaheadError) else f"The device failed: {error!r}."
            with self._lock:
                self._show("refused", reason)
                if self._taken:
                    log.warning("Refused %s: %s", self._taken.label, reason)
                    with suppress(OSError):
                        self._part(self._taken).unlink()

    def _part(self, offer: Offer) -> Path:
        return self._store.folder / f"{offer.sha256}.part"

    def _show(self, stage: Stage, reason: str | None = None) -> None:
        if offer := self._taken:
            self._shown = Outcome(sha256=offer.sha256, label=offer.label, stage=stage, reason=reason)

    def _report(self) -> None:
        with self._lock:
            if self._shown is None:
                return
            echo = self._heard.model_dump(include={"push", "attempt"}) if self._heard else {}
            received = self._received if self._shown.stage == "receiving" else 0
            report = Report.model_validate(dict(self._shown) | self._device | echo | {"received": received})
            self._connection.publish(self._report_topic, report.to_json(), retain=True)
