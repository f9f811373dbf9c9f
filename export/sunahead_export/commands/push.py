"""`sunahead push`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from sunahead.errors import SunaheadError
from sunahead.safe_text import NAME_PATTERN, printable

if TYPE_CHECKING:
    from sunahead.config.mqtt import MqttSettings
    from sunahead.delivery.messages import Report
    from sunahead_export.pushing import Delivery


def command(
    bundle: Annotated[Path | None, Argument(metavar="[BUNDLE]", help="A signed bundle.")] = None,
    sites: Annotated[
        list[str] | None,
        Option(
            "--site",
            metavar="NAME",
            help="A site's name or its site file. Repeat it, or list names with commas.",
        ),
    ] = None,
    broker: Annotated[
        str | None,
        Option(metavar="URL", help="mqtt[s]://[USER@]HOST[:PORT]. Default: the broker in the site files."),
    ] = None,
    topic_prefix: Annotated[str | None, Option(help="The sites' mqtt.topic_prefix, if they set one.")] = None,
    trial: Annotated[
        bool, Option("--trial", help="Run it in the shadow first; promote it only if it is no worse.")
    ] = False,
    wait: Annotated[bool, Option("--wait", help="With --trial, stay until each trial is decided.")] = False,
    timeout: Annotated[
        float, Option(min=1, metavar="SECONDS", help="Give up on a site that is silent or busy this long.")
    ] = 60,
    status: Annotated[
        bool, Option("--status", help="Send nothing; show the latest report of these sites, or of all.")
    ] = False,
) -> None:
    """Send a bundle to devices through their broker and show each outcome. Running it again resumes."""
    from sunahead_export.pushing import Push, latest_reports

    if status == bool(bundle) or not (status or sites):
        raise SunaheadError("Give a bundle and --site NAME, or --status without a bundle.")
    names, settings = _destination(sites or [], broker, topic_prefix)
    if bundle is None:
        reports = latest_reports(settings, names)
        for name in names or reports:
            _say(name, _describe(reports[name]) if name in reports else "no report at the broker")
        if not (names or reports):
            print("No device has a report at this broker.")
        return

    push = Push(bundle, settings, trial=trial)
    shown: dict[str, str] = {}

    def progress(delivery: "Delivery") -> None:
        if (report := delivery.report) and not delivery.finished:
            tenths = 10 * report.received // push.offer.size
            text = f"receiving {10 * tenths} %" if report.stage == "receiving" else _describe(report)
            if shown.get(delivery.site) != text:
                shown[delivery.site] = text
                _say(delivery.site, text)

    print(f"Offering {push.offer.label} ({push.offer.size / 1e6:.1f} MB) to {', '.join(names)}.", flush=True)
    deliveries = push.run(names, timeout, await_trials=wait, progress=progress)
    for delivery in deliveries:
        _say(delivery.site, _conclude(delivery, timeout))
    if not all(delivery.succeeded for delivery in deliveries):
        raise Exit(1)


def _destination(
    given: list[str], broker: str | None, prefix: str | None
) -> tuple[list[str], "MqttSettings"]:
    from pydantic import ValidationError

    from sunahead.config.loading import load_site
    from sunahead.config.mqtt import MqttSettings

    files = [each for each in given if each.endswith((".yaml", ".yml")) or "/" in each]
    sites = [load_site(file) for file in files]
    names = [name.strip() for each in given if each not in files for name in each.split(",")]
    for name in names:
        if not re.fullmatch(NAME_PATTERN, name):
            raise SunaheadError(f"{name!r} is not a site's name. Give site.name from its site file.")
    if not (broker or sites):
        raise SunaheadError("Say where the devices listen: --broker mqtt://HOST:PORT.")
    if len({(site.mqtt.topic_prefix, broker or site.mqtt.address) for site in sites}) > 1:
        raise SunaheadError(
            "These site files name different brokers or topic prefixes. Push to each in turn."
        )
    settings = MqttSettings.from_url(broker) if broker else sites[0].mqtt
    prefix = prefix or (sites[0].mqtt if sites else settings).topic_prefix
    try:
        MqttSettings.model_validate({"topic_prefix": prefix})
    except ValidationError:
        raise SunaheadError("--topic-prefix takes letters, digits, dots, hyphens and slashes.") from None
    return [*(site.site.name for site in sites), *names], settings.model_copy(update={"topic_prefix": prefix})


def _conclude(delivery: "Delivery", timeout_s: float) -> str:
    from sunahead_export.pushing import FINAL_STAGES

    report = delivery.report
    if report and report.stage in ("rejected", "rolled-back"):
        return f"{_describe(report)} To try it again, sign it with a higher --version."
    if report and report.stage in (*FINAL_STAGES, "trial"):
        return _describe(report)
    if delivery.busy_with:
        return f"busy with {delivery.busy_with}. Push again when that has ended."
    if report:
        return f"silent for {timeout_s:g} s while {report.stage}. Push again to resume."
    return f"no answer in {timeout_s:g} s. Check the site's name, its service and the broker's access list."


def _describe(report: "Report") -> str:
    from sunahead_export.pushing import FINAL_STAGES

    if report.stage not in (*FINAL_STAGES, "trial"):
        return f"{report.stage} {report.label}" + (f": {report.reason}" if report.reason else "")
    parts = [f"{report.label} {'is on trial' if report.stage == 'trial' else report.stage}.", report.reason]
    if scores := report.trial:
        parts.append(f"Scored {scores.forecasts} of {scores.needed} forecasts.")
        if scores.cases:
            parts.append(f"CRPS {scores.candidate_crps:.4g} against {scores.current_crps:.4g}.")
    parts += [f"Forecasting with {report.model} on {report.backend}.", report.backend_note]
    return " ".join(filter(None, parts))


def _say(site: str, text: str) -> None:
    # Reports come from the network, and must not be able to steer the terminal.
    print(printable(f"{site}: {text}"), flush=True)
