"""`sunahead push`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from sunahead.commands._sites import BrokerOption, PrefixOption, SitesOption, destination
from sunahead.errors import SunaheadError
from sunahead.safe_text import printable

if TYPE_CHECKING:
    from sunahead.delivery.messages import Report
    from sunahead_export.pushing import Delivery, Push


def command(
    bundle: Annotated[Path | None, Argument(metavar="[BUNDLE]", help="A signed bundle.")] = None,
    sites: SitesOption = None,
    broker: BrokerOption = None,
    topic_prefix: PrefixOption = None,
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
    hold_days: Annotated[
        int,
        Option(
            min=0, max=365, metavar="N", help="How long the broker keeps it for a site that is away; 0: not."
        ),
    ] = 30,
    cancel: Annotated[
        bool, Option("--cancel", help="Send nothing; delete what the broker keeps for these sites.")
    ] = False,
) -> None:
    """Send a bundle to devices through their broker and show each outcome. Running it again resumes."""
    from sunahead_export import holding
    from sunahead_export.pushing import Push, latest_reports

    if bool(bundle) + status + cancel != 1 or not (status or sites):
        raise SunaheadError("Give a bundle or --cancel, and --site NAME; or --status without a bundle.")
    names, settings = destination(sites or [], broker, topic_prefix)
    if cancel:
        for name in names:
            label = holding.cancel(settings, name)
            _say(name, f"{label} no longer waits for it." if label else "nothing waits for it.")
        return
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
    if trial and not push.trial_is_signed:
        print("Whoever may push can skip this trial. `sunahead bundle sign --trial` prevents that.")
    deliveries = push.run(names, timeout, await_trials=wait, progress=progress)
    for delivery in deliveries:
        _say(delivery.site, _conclude(delivery, timeout))
    for delivery in deliveries:
        if hold_days and not delivery.is_decided:
            _say(delivery.site, _hold(push, delivery.site, hold_days))
    if not all(delivery.succeeded for delivery in deliveries):
        raise Exit(1)


def _hold(push: "Push", site: str, days: int) -> str:
    try:
        push.hold(site, days)
    except SunaheadError as error:
        return f"the broker cannot hold {push.offer.label} for it, so push again later. {error}"
    return f"the broker holds {push.offer.label} for {days} days, and the device takes it when it returns."


def _conclude(delivery: "Delivery", timeout_s: float) -> str:
    report = delivery.report
    if report and report.stage in ("rejected", "rolled-back"):
        return f"{_describe(report)} To try it again, sign it with a higher --version."
    if report and delivery.is_decided:
        return _describe(report)
    if delivery.busy_with:
        return f"busy with {delivery.busy_with}."
    if report:
        return f"silent for {timeout_s:g} s while {report.stage}."
    return f"no answer in {timeout_s:g} s. Check the site's name, its service and the broker's access list."


def _describe(report: "Report") -> str:
    from sunahead.delivery.messages import FINAL_STAGES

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
