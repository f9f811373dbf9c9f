"""`sunahead camera`."""

import logging
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from sunahead.commands._overwrite import check_output
from sunahead.errors import SunaheadError

command = Typer(help="Look through the site's camera, or offer it to another device.", no_args_is_help=True)
SiteFile = Annotated[Path, Option("--site", metavar="FILE", help="The site file.")]
log = logging.getLogger(__name__)


@command.command()
def snapshot(
    site_file: SiteFile,
    out: Annotated[Path, Option(metavar="FILE.jpg", help="The picture to write.")],
) -> None:
    """Take one picture, to check the focus and the view. A bracket is merged."""
    from sunahead.atomic import write_atomically
    from sunahead.cameras import open_camera
    from sunahead.cameras.pictures import to_jpeg
    from sunahead.commissioning.waiting import first_from
    from sunahead.config.loading import load_site

    if out.suffix.lower() not in ("", ".jpg", ".jpeg"):
        raise SunaheadError(f"The picture is a JPEG. Give --out {out.with_suffix('.jpg')}.")
    site = load_site(site_file)
    check_output(out, [site_file, site.camera.mask])
    if (camera := open_camera(site)) is None:
        raise SunaheadError(f"{site_file} names no camera. Add one under `camera`.")
    with closing(camera):
        write_atomically(out, to_jpeg(first_from(camera, "frame", wait_s=65)))
    print(f"Wrote {out}.", file=sys.stderr)


@command.command()
def serve(
    site_file: SiteFile,
    listen: Annotated[str, Option(metavar="ADDRESS", help="0.0.0.0 is every network.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="TCP port.")] = 8643,
    password_file: Annotated[
        Path | None, Option(metavar="FILE", help="Password of the user sunahead. Needed beyond loopback.")
    ] = None,
) -> None:
    """Act as a camera head: answer each request for /snapshot.jpg with a fresh, merged picture.

    This is how a Raspberry Pi's camera feeds a Jetson, whose site file names it under camera.http.
    """
    from sunahead.service.signals import stop_on_signal

    with stop_on_signal() as stop:
        from sunahead.cameras.head import CameraHead
        from sunahead.cameras.live import LiveCamera
        from sunahead.config.camera import FolderCamera
        from sunahead.config.loading import load_site
        from sunahead.config.secret import Secret
        from sunahead.service.logs import start_logging

        settings = load_site(site_file).camera
        if settings.source is None or isinstance(settings.source, FolderCamera):
            raise SunaheadError(f"{site_file} names no camera to drive. Add one, such as `picamera2: {{}}`.")
        password = Secret(file=password_file).read() if password_file else None
        camera = LiveCamera(settings, settings.source)
        with closing(camera), CameraHead(camera, listen, port, password) as head:
            start_logging(sys.stderr)
            log.info("The camera is at %s", head.url)
            head.run(stop)
