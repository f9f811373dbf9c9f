"""The status page's web server, and its link to the forecasting thread."""

import contextlib
import json
import logging
import socket
import socketserver
import threading
import time
from collections import deque
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.message import VALID_FOR_S, Forecast
from sunahead.imaging.hdr import develop
from sunahead.observations import Frame
from sunahead.sampling.history import PAST_MIN
from sunahead.statuspage.futures import futures_view, shade_view
from sunahead.statuspage.prometheus import is_scraper, metrics_text
from sunahead.statuspage.snapshot import Snapshot, past_band

FRAME_HEIGHT_PX = 480
DRAWING_WAIT_S = 3  # that a browser's request waits for the forecasting thread, which looks every second
WATCHED_FOR_S = 15  # after a browser's last request; it asks every 5 s
MAX_CONNECTIONS, CONNECTION_TIMEOUT_S = 32, 10
_FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/futures.js": ("futures.js", "text/javascript"),
    "/page.js": ("page.js", "text/javascript"),
}

Answer = tuple[HTTPStatus, str, str]  # status, media type, body
log = logging.getLogger(__name__)


class StatusPage:
    """Serves from its own threads. Call its methods, except `answer`, from the forecasting thread."""

    def __init__(self, site: Site, monotonic_s: Callable[[], float] = time.monotonic) -> None:
        self._site, self._monotonic_s = site, monotonic_s
        self._snapshot: Snapshot | None = None
        self._frame: Frame | None = None
        self._bands: deque[tuple[float, float, float]] = deque(maxlen=PAST_MIN + 60)
        self._viewed_s = -float("inf")
        self._drawn: dict[str, Any] | None = {}  # the snapshot's futures and shade; None until they are drawn
        self._changed = threading.Condition()
        address = site.page.listen
        try:
            self._server = _Server(self, str(address), site.page.port)
        except OSError as error:
            raise SunaheadError(
                f"The status page cannot listen on {address}, port {site.page.port}: {error.strerror}. "
                "Stop what uses that port, or change page.port or page.listen in the site file."
            ) from None
        host = f"[{address}]" if address.version == 6 else address
        self.url = (
            f"http://{'localhost' if address.is_unspecified else host}:{self._server.server_address[1]}/"
        )
        self._thread = threading.Thread(target=self._server.serve_forever, name="status page", daemon=True)
        self._thread.start()

    def show_frame(self, frame: Frame) -> None:
        """Keep a small copy of a frame that the forecaster took, to show with the next update."""
        self._frame = Frame(frame.time, (develop(frame, FRAME_HEIGHT_PX),))

    def update(self, forecaster: Forecaster, forecast: Forecast, status: dict[str, Any]) -> None:
        """Show the forecast that `forecaster` has just made, and the service's status message."""
        assert forecaster.latest is not None
        self._bands.append(past_band(forecast))
        snapshot = Snapshot(
            site=forecaster.calibration.site,
            taken_s=self._monotonic_s(),
            forecast=forecast,
            outlook=forecaster.latest,
            scores=forecaster.scores(),
            calibration=forecaster.calibration.status(),
            status=status,
            frame=self._frame,
            bands=tuple(self._bands),
        )
        self._model, self._forecaster = forecaster.model, forecaster
        with self._changed:
            self._snapshot, self._drawn = snapshot, None if snapshot.outlook.futures else {}
        self.attend()

    def attend(self) -> None:
        """Draw the futures, once for each forecast and only while a browser watches."""
        if self._drawn is None and self._monotonic_s() - self._viewed_s < WATCHED_FOR_S:
            drawn = self._draw()
            with self._changed:
                self._drawn = drawn
                self._changed.notify_all()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()

    def answer(self, path: str, accepted: str = "") -> Answer:
        """`accepted` is the request's Accept header."""
        path, _, query = path.partition("?")
        with self._changed:
            if path == "/state.json":
                self._viewed_s = self._monotonic_s()
                self._changed.wait_for(lambda: self._drawn is not None, DRAWING_WAIT_S)
            snapshot, drawn = self._snapshot, self._drawn
        age_s = self._monotonic_s() - snapshot.taken_s if snapshot else 0
        problems = list(snapshot.status.get("problems", ())) if snapshot else ["No forecast yet."]
        if age_s > VALID_FOR_S:
            problems.insert(0, f"No forecast for {age_s // 60:.0f} minutes.")
        if path in _FILES:
            name, kind = _FILES[path]
            return HTTPStatus.OK, kind, files(__package__).joinpath(name).read_text("utf-8")
        if path == "/state.json":
            state = {"site": self._site.site.name, "problems": problems, "drawing": drawn is None}
            state |= (snapshot.view if snapshot else {}) | {"futures": None, "shade": None} | (drawn or {})
            return HTTPStatus.OK, "application/json", json.dumps(state)
        if path == "/healthz":
            code = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
            return code, "application/json", json.dumps({"healthy": not problems, "problems": problems})
        if path == "/metrics":
            old_names = "1" in parse_qs(query).get("old_names", ()) or is_scraper(accepted)
            text = metrics_text(self._site.site.name, snapshot, age_s, not problems, old_names)
            return HTTPStatus.OK, "text/plain; version=0.0.4", text
        return HTTPStatus.NOT_FOUND, "text/plain", "There are only /, /metrics and /healthz.\n"

    def _draw(self) -> dict[str, Any]:
        forecaster, drawn = self._forecaster, dict[str, Any]()
        sampled = forecaster.latest and forecaster.latest.futures
        if not sampled or forecaster.model is not self._model:  # a model that was swapped out is closed
            return drawn
        try:
            if futures := forecaster.futures():
                drawn["futures"] = futures_view(futures)
            if sampled.shade:
                drawn["shade"] = shade_view(sampled.shade(), self._site)
        except Exception as error:  # pictures are not worth a forecast's place on the page
            log.warning("The futures could not be drawn: %s", error)
        return drawn


class _Server(socketserver.ThreadingTCPServer):
    """Unlike http.server's own, it looks up no host name at start, which hangs where there is no DNS."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, page: StatusPage, host: str, port: int) -> None:
        self.page, self._places = page, threading.BoundedSemaphore(MAX_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with contextlib.suppress(ConnectionError, TimeoutError):  # a phone walked out of range
                super().finish_request(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.exception("The status page failed to answer.")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = CONNECTION_TIMEOUT_S

    def do_GET(self) -> None:
        self._send(*self.server.page.answer(self.path, self.headers.get("Accept", "")))

    def do_POST(self) -> None:
        self._send(HTTPStatus.METHOD_NOT_ALLOWED, "text/plain", "The status page is read-only.\n")

    do_HEAD = do_GET
    do_PUT = do_DELETE = do_PATCH = do_POST

    def version_string(self) -> str:
        return "sunahead"

    def log_message(self, format: str, *args: Any) -> None:
        """Keep a scrape every few seconds out of the journal."""

    def _send(self, status: HTTPStatus, kind: str, text: str) -> None:
        body = text.encode(errors="replace")
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Allow", "GET, HEAD")
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
