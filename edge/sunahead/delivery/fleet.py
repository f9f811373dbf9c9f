"""Every device on a broker, from the messages that it retains."""

from collections.abc import Iterable
from datetime import datetime, timezone

from pydantic import AwareDatetime, Field

from sunahead.config.mqtt import MqttSettings
from sunahead.delivery import messages
from sunahead.delivery.messages import HeldOffer, Outcome, Payload, Report
from sunahead.forecasting.message import VALID_FOR_S
from sunahead.mqtt.link import Message
from sunahead.mqtt.retained import survey


class HorizonScores(Payload):
    minutes: int
    cases: int
    crps: float | None = None
    crps_skill: float | None = None
    coverage90: float | None = None


class RollingScores(Payload):
    window_days: int
    horizons: list[HorizonScores]


class _Updates(Payload):
    model: str | None = None
    backend: str | None = None


class _Status(Payload):
    """What is shown of a status message. asyncapi.yaml has the rest."""

    state: str
    time: AwareDatetime | None = None
    version: str | None = None
    mode: str | None = None
    flags: list[str] = Field(default_factory=list)
    problems: list[str] = Field(default_factory=list)
    scores: RollingScores | None = None
    updates: _Updates = _Updates()


class Device(Payload):
    """What is not known, as of a device that is away, is None."""

    site: str
    state: str
    """online, stopped or lost as the device said; silent if its status is old; unknown if it has none."""
    time: AwareDatetime | None
    version: str | None
    """Of the software."""
    model: str | None
    backend: str | None
    mode: str | None
    flags: list[str]
    problems: list[str]
    scores: RollingScores | None
    update: Outcome | None
    """Where the latest pushed bundle stands."""
    held: str | None
    """The label of a bundle that waits for it at the broker."""


def list_devices(settings: MqttSettings, sites: Iterable[str], listen_s: float) -> list[Device]:
    """Return `sites`, or with none all that have left a message."""
    sites = list(sites)
    found = survey(settings, sites, ["status", messages.REPORT, messages.HELD], listen_s)
    names = sites or [site for site, left in found.items() if any(each.payload for each in left.values())]
    return [_device(site, found.get(site, {})) for site in dict.fromkeys(names)]


def _device(site: str, left: dict[str, Message]) -> Device:
    payloads = {leaf: message.payload for leaf, message in left.items()}
    status = _Status.parse(payloads.get("status", b""))
    if status is None:
        status = _Status(
            state="unknown", problems=["Its status cannot be read."] * bool(payloads.get("status"))
        )
    report = Report.parse(payloads.get(messages.REPORT, b""))
    held = HeldOffer.parse(payloads.get(messages.HELD, b""))
    running = status.updates if status.updates.model or not report else report
    shown = status.model_dump(exclude={"updates"}) | {
        "site": site,
        "model": running.model,
        "backend": running.backend,
        "update": report and report.model_dump(include=set(Outcome.model_fields)),
        "held": held and held.label,
    }
    if status.state == "online" and _is_old(left["status"], status):
        shown["state"] = "silent"
    return Device.model_validate(shown)


def _is_old(message: Message, status: _Status) -> bool:
    # One that came live, or that the broker would have let expire, is recent whatever the clocks say.
    if not message.retain or message.expiry_s is not None or status.time is None:
        return False
    return (datetime.now(timezone.utc) - status.time).total_seconds() > VALID_FOR_S
