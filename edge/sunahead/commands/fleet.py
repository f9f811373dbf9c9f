"""`sunahead fleet`."""

import json
from typing import TYPE_CHECKING, Annotated

from typer import Option

from sunahead.commands._sites import BrokerOption, PrefixOption, SitesOption, destination
from sunahead.safe_text import printable

if TYPE_CHECKING:
    from sunahead.delivery.fleet import Device

SCHEMA = 1
SCORED_AT_MIN = 15
HEADINGS = ("site", "state", "model", "version", "mode", "skill", "covered", "problems")


def command(
    sites: SitesOption = None,
    broker: BrokerOption = None,
    topic_prefix: PrefixOption = None,
    wait: Annotated[
        float, Option(min=0.1, metavar="SECONDS", help="The list is complete after this long without news.")
    ] = 2,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, for scripts.")] = False,
) -> None:
    """List the devices on a broker with their model, version, mode, problems and scores.

    Without --site it lists all of them. It only listens.
    """
    from sunahead.delivery.fleet import list_devices

    names, settings = destination(sites or [], broker, topic_prefix)
    devices = list_devices(settings, names, wait)
    if as_json:
        listed = [device.model_dump(mode="json") for device in devices]
        print(json.dumps({"schema": SCHEMA, "devices": listed}, indent=2))
    elif devices:
        _show(devices)
    else:
        print(
            f"No device has a status under {settings.topic('+', 'status')}. "
            "Check --topic-prefix, and that the broker's access list lets you read it."
        )


def _show(devices: list["Device"]) -> None:
    # All of it comes from the network, and must not be able to steer the terminal.
    rows = [HEADINGS, *([printable(cell or "-") for cell in _cells(device)] for device in devices)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print(
        f"\nskill: CRPS against smart persistence. covered: by the 90 % interval. At {SCORED_AT_MIN} minutes."
    )
    for device in devices:
        for note in _notes(device):
            print(printable(f"{device.site}: {note}"))


def _cells(device: "Device") -> list[str | None]:
    horizons = device.scores.horizons if device.scores else []
    scores = next((each for each in horizons if each.minutes == SCORED_AT_MIN), None)
    shares = (scores.crps_skill, scores.coverage90) if scores else (None, None)
    percents = [None if share is None else f"{100 * share:.0f} %" for share in shares]
    problems = str(len(device.problems)) if device.time or device.problems else None
    return [device.site, device.state, device.model, device.version, device.mode, *percents, problems]


def _notes(device: "Device") -> list[str]:
    notes = list(device.problems)
    if device.flags:
        notes.append(f"flagged {', '.join(device.flags)}.")
    if (update := device.update) and update.stage != "installed":
        notes.append(f"{update.label}: {update.stage}. {update.reason or ''}".rstrip())
    if device.held:
        notes.append(f"{device.held} waits for it at the broker.")
    return notes
