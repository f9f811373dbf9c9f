"""`sunahead run`."""

import logging
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Option

log = logging.getLogger(__name__)


def command(site: Annotated[Path, Option(metavar="FILE", help="The site file.")]) -> None:
    """Run the device service: publish a forecast every minute until stopped.

    The log goes to standard error, as JSON lines unless that is a terminal. SIGTERM or Ctrl-C stops it.
    """
    from sunahead.service.signals import stop_on_signal

    with stop_on_signal() as stop:  # first, since the imports below take seconds on a small device
        from sunahead.config.loading import load_site
        from sunahead.service.clock import SystemClock
        from sunahead.service.logs import start_logging
        from sunahead.service.loop import Service

        settings = load_site(site)
        start_logging(sys.stderr)
        with closing(Service(settings, SystemClock())) as service:
            topic = settings.mqtt.topic(settings.site.name, "forecast")
            kind = "broker" if settings.mqtt.broker else "embedded broker"
            log.info("Publishing %s on the %s at %s.", topic, kind, service.publisher.connection.where)
            if service.page:
                log.info("The status page is at %s", service.page.url)
            if service.modbus:
                log.info("The Modbus server is at %s.", service.modbus.where)
            for name, source in [("camera", settings.camera.source), ("meter", settings.meter.source)]:
                if source is None:
                    log.warning("The site file names no %s source, so forecasts are made without one.", name)
            service.run(stop)
        log.info("Stopped.")
