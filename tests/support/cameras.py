"""An IP camera on loopback, with the faults that real ones have."""

import base64
import hashlib
import itertools
import ssl
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.request import parse_http_list, parse_keqv_list

import cv2
import numpy as np

OFFERS = {
    "basic": 'Basic realm="sky"',
    "digest": 'Digest realm="sky", nonce="n1", qop="auth"',
    "digest-wordy": 'digest Realm="sky", domain="a, X b=c", nonce=n1, qop="auth-int, auth",algorithm=md5',
    "digest-512-256": 'Digest realm="sky", nonce="n2", qop="auth", algorithm=SHA-512-256',
    "digest-auth-int": 'Digest realm="sky", nonce="n3", qop="auth-int"',
    "bearer": 'Bearer realm="tokens"',
    "negotiate": "Negotiate",
}


def sky_picture(seed=0, size_px=64):
    """Return a blue RGB picture whose blotches differ from seed to seed."""
    blotches = np.random.default_rng(seed).uniform(0, 60, (8, 8, 1))
    return cv2.resize((blotches + np.array([60, 90, 150])).astype(np.uint8), (size_px, size_px))


def encode(rgb, suffix=".jpg"):
    return cv2.imencode(suffix, cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR))[1].tobytes()


class IpCamera:
    """Serves `snapshot()` at /snapshot.jpg. Set `behaviour` to "hang", "trickle", "mjpeg" or "endless".

    `auth` lists the schemes offered, from the keys of OFFERS.
    `tls` is (certificate, key).
    """

    def __init__(self, snapshot=None, auth=(), login=("viewer", "pa ss:wörd@1"), tls=None):
        seeds = itertools.count()
        self.snapshot = snapshot or (lambda: encode(sky_picture(next(seeds))))
        self.auth, self.login, self.behaviour = auth, login, None
        self.requests = []  # (path, Authorization header)
        self.ended = threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.camera = self
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*tls)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self._server.server_port}/snapshot.jpg"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.ended.set()
        self._server.shutdown()
        self._server.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        camera = self.server.camera
        camera.requests.append((self.path, self.headers["Authorization"]))
        with suppress(OSError):  # the client hung up
            if camera.auth and not self._admitted(camera):
                self._begin(401, *(("WWW-Authenticate", OFFERS[scheme]) for scheme in camera.auth))
            elif self.path == "/moved":
                self._begin(302, ("Location", "/snapshot.jpg"))
            elif not self.path.startswith("/snapshot.jpg"):
                self._begin(404)
            else:
                self._serve(camera)

    def _serve(self, camera):
        if camera.behaviour == "hang":
            camera.ended.wait()
        elif camera.behaviour == "mjpeg":
            self._begin(200, ("Content-Type", 'multipart/x-mixed-replace; boundary="frame"'))
            while not camera.ended.wait(0.005):
                self.wfile.write(b"--frame\r\nContent-Type: image/jpeg\r\n\r\n" + camera.snapshot() + b"\r\n")
        elif camera.behaviour in ("trickle", "endless"):
            self._begin(200, ("Content-Type", "image/jpeg"))
            size, pause_s = (1, 0.05) if camera.behaviour == "trickle" else (2**20, 0)
            while not camera.ended.wait(pause_s):
                self.wfile.write(b"\xff" * size)
        else:
            content = camera.snapshot()
            self._begin(200, ("Content-Type", "image/jpeg"), ("Content-Length", len(content)))
            self.wfile.write(content)

    def _admitted(self, camera):
        scheme, _, given = (self.headers["Authorization"] or "").partition(" ")
        user, password = camera.login
        if scheme.lower() not in [offer.partition("-")[0] for offer in camera.auth]:
            return False
        if scheme == "Basic":
            return base64.b64decode(given).decode() == f"{user}:{password}"
        fields = parse_keqv_list(parse_http_list(given))  # RFC 7616, section 3.4.1
        parts = [_md5(user, "sky", password), "n1", fields["nc"], fields["cnonce"], "auth"]
        return fields["response"] == _md5(*parts, _md5("GET", self.path))

    def _begin(self, status, *headers):
        self.send_response(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


def _md5(*parts):
    return hashlib.md5(":".join(parts).encode()).hexdigest()
