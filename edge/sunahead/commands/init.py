"""`sunahead init`."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from sunahead.atomic import write_atomically
from sunahead.commands._overwrite import check_output
from sunahead.errors import SunaheadError


def _text(metavar: str, help_text: str) -> Any:
    return Option(metavar=metavar, help=help_text, show_default=False)


def command(
    context: Context,
    out: Annotated[Path, Option(metavar="FILE", help="The site file to write.")] = Path("site.yaml"),
    name: Annotated[str | None, _text("NAME", "Names the site in topics. Default: the host name.")] = None,
    latitude: Annotated[str | None, _text("DEGREES", "Such as 37.43, -33.9 or 33.9S.")] = None,
    longitude: Annotated[str | None, _text("DEGREES", "Such as 5.98, -122.17 or 122.17W.")] = None,
    altitude_m: Annotated[str | None, _text("METRES", "Height above sea level.")] = None,
    timezone: Annotated[str | None, _text("ZONE", "Such as Europe/Madrid. Default: this machine's.")] = None,
    dc_kw: Annotated[str | None, _text("KW", "Rating of the modules; 0 for a pyranometer alone.")] = None,
    ac_limit_kw: Annotated[
        str | None, _text("KW", "Most the inverters or the grid connection deliver.")
    ] = None,
    tilt_deg: Annotated[str | None, _text("DEGREES", "From level. Default: the device finds it.")] = None,
    azimuth_deg: Annotated[
        str | None, _text("DEGREES", "Clockwise from north, so south is 180. Default: the device finds it.")
    ] = None,
    tracker: Annotated[bool, Option("--tracker", help="The modules are on single-axis trackers.")] = False,
    camera: Annotated[
        str | None,
        _text(
            "CAMERA", "picamera2, argus, /dev/video0, http[s]://[USER@]HOST/PATH, rtsp://... or folder:PATH."
        ),
    ] = None,
    camera_password_file: Annotated[str | None, _text("FILE", "Holds the camera's password.")] = None,
    meter: Annotated[
        str | None,
        _text(
            "METER",
            "sunspec://HOST[:PORT], modbus://HOST[:PORT], mqtt:TOPIC or csv:PATH, with further keys of the "
            "site file after ?, as in 'modbus://HOST?address=30775&type=int32&unit=W'.",
        ),
    ] = None,
    broker: Annotated[
        str | None, _text("URL", "mqtt[s]://[USER@]HOST[:PORT]. Default: an embedded one.")
    ] = None,
    broker_password_file: Annotated[str | None, _text("FILE", "Holds the broker's password.")] = None,
    force: Annotated[
        bool, Option("--force", help="Replace the file, keeping the old one as FILE.old.")
    ] = False,
) -> None:
    """Write a commented site file.

    With --latitude, --longitude and --dc-kw it uses defaults for the rest. Without them it asks a few
    questions. A password that is typed in goes to a file of its own beside the site file.
    """
    from sunahead.commissioning.interview import Interview, azimuth_warning, zone_warning
    from sunahead.commissioning.site_text import site_text
    from sunahead.config.loading import parse_site

    check_output(out, [Path(file) for file in (camera_password_file, broker_password_file) if file])
    if out.is_file() and not force:
        raise SunaheadError(f"{out} exists already. Edit it, or give --force to start afresh.")
    interview = Interview(context.params, out.parent)
    interview.run()
    text = site_text(interview.values)
    site = parse_site(text, out)

    out.parent.mkdir(parents=True, exist_ok=True)
    umask = os.umask(0o027)  # the service reads a password through its group, and nobody else does
    try:
        for path, password in interview.passwords.items():
            _write_keeping_old(path, f"{password}\n")
    finally:
        os.umask(umask)
    _write_keeping_old(out, text)
    for warning in filter(None, (zone_warning(site.site), azimuth_warning(site))):
        print(warning, file=sys.stderr)
    print(f"Wrote {out}. Check the device with: sunahead doctor --site {out}", file=sys.stderr)


def _write_keeping_old(path: Path, text: str) -> None:
    if path.is_file():
        write_atomically(path.with_name(f"{path.name}.old"), path.read_bytes())
    write_atomically(path, text.encode())
