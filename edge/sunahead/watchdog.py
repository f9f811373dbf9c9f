"""Telling systemd that the service is ready, working or stopping: the sd_notify(3) protocol."""

import os
import socket
from contextlib import suppress


def notify(state: str) -> None:
    """Send lines such as READY=1. Outside systemd this does nothing."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    # A failure needs no handling here: systemd restarts a service that falls silent.
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)
