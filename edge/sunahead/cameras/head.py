"""A camera head: a small computer that offers its camera to another as an ordinary HTTP snapshot."""

import base64
import hmac
import logging
import socket
import socketserver
import threading
from contextlib import suppress
from datetime import datetime, timezone
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from ipaddress import ip_address

from sunahead.cameras.live import LiveCamera
from sunahead.cameras.pictures import to_jpeg
from sunahead.errors import SunaheadError
from sunahead.watchdog import notify

PATH = "/snapshot.jpg"
USERNAME = "sunahead"
log = logging.getLogger(__name__)


class CameraHead(socketserver.TCPServer):
    """Answers one request at a time, each with a fresh capture. Brackets are merged here."""

    allow_reuse_address = True
    timeout = 0.5  # between looks at `stop`

    def __init__(self, camera: LiveCamera, address: str, port: int, password: str | None) -> None:
        try:
            listen = ip_address(address)
        except ValueError:
            raise SunaheadError("--listen takes an IP address of this device, or 0.0.0.0 for all.") from None
        if password is None and not listen.is_loopback:
            raise SunaheadError("A camera head leaves loopback only with a password. Give --password-file.")
        self.camera = camera
        self.authorization = password and b"Basic " + base64.b64encode(f"{USERNAME}:{password}".encode())
        self.address_family = socket.AF_INET6 if listen.version == 6 else socket.AF_INET
        try:
            super().__init__((address, port), _Handler)
        except OSError as error:
            raise SunaheadError(
                f"Cannot listen on {address}, port {port}: {error.strerror}. Change --listen or --port."
            ) from None
        host = (
            socket.gethostname()
            if listen.is_unspecified
            else f"[{listen}]"
            if listen.version == 6
            else listen
        )
        self.url = f"http://{host}:{self.server_address[1]}{PATH}"

    def run(self, stop: threading.Event) -> None:
        notify("READY=1")
        while not stop.is_set():
            self.handle_request()
            notify("WATCHDOG=1")


class _Handler(BaseHTTPRequestHandler):
    server: CameraHead
    timeout = 2  # an idle client holds the next one up

    def handle(self) -> None:
        with suppress(OSError):  # the client gave up
            super().handle()

    def do_GET(self) -> None:
        wanted, given = self.server.authorization, self.headers.get("Authorization", "").encode()
        if wanted and not hmac.compare_digest(given, wanted):
            self._send(HTTPStatus.UNAUTHORIZED, f"Log in as {USERNAME}.")
        elif self.path.partition("?")[0] not in ("/", PATH):
            self._send(HTTPStatus.NOT_FOUND, f"The picture is at {PATH}.")
        elif frames := self.server.camera.capture(datetime.now(timezone.utc)):
            self._send(HTTPStatus.OK, to_jpeg(frames[0]))
        else:
            (fault,) = self.server.camera.faults.take()
            log.warning("%s", fault.message)
            self._send(HTTPStatus.SERVICE_UNAVAILABLE, fault.message)

    def log_message(self, format: str, *args: object) -> None:
        """A request every few seconds is not worth a line in the journal."""

    def _send(self, status: HTTPStatus, content: bytes | str) -> None:
        body = content.encode() if isinstance(content, str) else content
        self.send_response(status)
        self.send_header(
            "Content-Type", "text/plain; charset=utf-8" if isinstance(content, str) else "image/jpeg"
        )
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        if status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", 'Basic realm="sunahead", charset="UTF-8"')
        self.end_headers()
        self.wfile.write(body)
