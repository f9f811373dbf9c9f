"""`sunahead doctor`."""

import json
import sys
import textwrap
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from sunahead.errors import SunaheadError
from sunahead.safe_text import printable

if TYPE_CHECKING:
    from sunahead.commissioning.doctor import Check

SCHEMA = 1


def command(
    site: Annotated[Path, Option(metavar="FILE", help="The site file.")],
    only: Annotated[
        list[str] | None,
        Option(
            metavar="CHECK",
            help="clock, disk, broker, camera, exposure, lens, meter, backend or forecast. May be repeated.",
        ),
    ] = None,
    wait: Annotated[
        float, Option(min=0, metavar="SECONDS", help="How long to wait for a folder's frame or a reading.")
    ] = 65,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, for scripts.")] = False,
) -> None:
    """Check this device, from its clock to one real forecast. Each failure names its remedy.

    Run it as the service's user. It publishes test messages, but nothing on a topic used for control. The
    exit status is 1 if a check fails; warnings leave it 0.
    """
    checks = []
    for check in _checks(site, only, wait):
        checks.append(check)
        if not as_json:
            label = (
                f"{check.status if check.status in ('ok', 'skip') else check.status.upper():5}{check.name:9}"
            )
            # A message may quote a camera or a meter, which must not steer the terminal.
            text = printable(check.message)
            lines = textwrap.wrap(text, 86, break_long_words=False, break_on_hyphens=False)
            print(label, f"\n{'':15}".join(lines), flush=True)
    failed = [check.name for check in checks if check.status == "fail"]
    if as_json:
        print(json.dumps({"schema": SCHEMA, "ok": not failed, "checks": list(map(asdict, checks))}, indent=2))
    else:
        print(f"\nFailed: {', '.join(failed)}." if failed else "\nNothing failed.")
    raise Exit(bool(failed))


def _checks(path: Path, only: list[str] | None, wait_s: float) -> Iterator["Check"]:
    from sunahead.commissioning.doctor import Check, Doctor
    from sunahead.config.loading import load_site

    if unknown := set(only or ()) - set(Doctor.CHECKS):
        raise SunaheadError(f"There is no check {min(unknown)!r}. Choose from {', '.join(Doctor.CHECKS)}.")
    try:
        site = load_site(path)
        doctor = Doctor(site, wait_s, lambda doing: print(f"{doing} ...", file=sys.stderr, flush=True))
    except (SunaheadError, OSError) as error:
        yield Check("site", "fail", str(error))
        return
    yield Check("site", "ok", f"{path} describes {site.site.name}.")
    yield from doctor.run(only or Doctor.CHECKS)
