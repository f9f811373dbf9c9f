"""`sunahead demo`."""

import logging
import sys
from typing import Annotated

from typer import Option

from sunahead.errors import SunaheadError

MINUTES = 30
LIVE_SPEED = 20.0


def command(
    minutes: Annotated[
        int | None,
        Option(metavar="N", min=1, help=f"Simulated minutes, one forecast each. Default: {MINUTES}."),
    ] = None,
    speed: Annotated[
        float | None,
        Option(
            metavar="X",
            help=f"Simulated seconds per second. Default: as fast as it can; with --live, {LIVE_SPEED:g}.",
        ),
    ] = None,
    broker: Annotated[
        str | None,
        Option(
            metavar="URL", help="mqtt[s]://[USER@]HOST[:PORT] to publish to. Default: an embedded broker."
        ),
    ] = None,
    live: Annotated[
        bool,
        Option("--live", help="Serve the status page, and go on until Ctrl-C unless --minutes is given."),
    ] = False,
) -> None:
    """Run the real service on a simulated plant, and show its forecasts as they arrive over MQTT."""
    if speed is not None and not speed >= 0.01:
        raise SunaheadError("--speed must be at least 0.01. With 60, a simulated minute takes a second.")
    from sunahead.service.signals import stop_on_signal

    with stop_on_signal() as stop:
        from sunahead.config.mqtt import MqttSettings

        settings = None if broker is None else MqttSettings.from_url(broker)
        print("Starting the service on a simulated plant ...\n", flush=True)  # the imports take seconds
        from sunahead.demo.session import run_demo
        from sunahead.service.logs import start_logging

        start_logging(sys.stderr, logging.WARNING)
        if live:
            run_demo(minutes, speed or LIVE_SPEED, settings, page=True, stop=stop)
        else:
            run_demo(minutes or MINUTES, speed, settings, page=False, stop=stop)
