"""An RTSP camera on loopback: H.264 in an MPEG transport stream, in RTP interleaved over TCP (RFC 2326)."""

import base64
import socketserver
import struct
import threading
from contextlib import suppress

DESCRIPTION = (
    b"v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=sky\r\nt=0 0\r\nm=video 0 RTP/AVP 33\r\na=control:track\r\n"
)
PACKET_BYTES = 7 * 188


class RtspCamera(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, transport_stream, login):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.transport_stream = transport_stream
        self.authorization = "Basic " + base64.b64encode(":".join(login).encode()).decode()
        self.url = f"rtsp://127.0.0.1:{self.server_address[1]}/live"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(socketserver.StreamRequestHandler):
    def handle(self):
        with suppress(OSError, ValueError, KeyError):  # the client hung up, or sent a receiver report
            while method := self.rfile.readline().decode().partition(" ")[0]:
                lines = iter(lambda: self.rfile.readline().decode().strip(), "")
                self._answer(method, dict(line.split(": ", 1) for line in lines))

    def _answer(self, method, headers):
        status, extra, body = "200 OK", "Session: 1\r\n", b""
        if headers.get("Authorization") != self.server.authorization:
            status, extra = "401 Unauthorized", 'WWW-Authenticate: Basic realm="sky"\r\n'
        elif method == "DESCRIBE":
            extra, body = "Content-Type: application/sdp\r\n", DESCRIPTION
        elif method == "SETUP":
            status = status if "TCP" in headers["Transport"] else "461 Unsupported Transport"
            extra += "Transport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n"
        head = f"RTSP/1.0 {status}\r\nCSeq: {headers['CSeq']}\r\n{extra}Content-Length: {len(body)}\r\n\r\n"
        self.wfile.write(head.encode() + body)
        if method == "PLAY":
            stream = self.server.transport_stream
            for number, start in enumerate(range(0, len(stream), PACKET_BYTES)):
                packet = (
                    struct.pack(">BBHII", 0x80, 33, number, number * 900, 1) + stream[start:][:PACKET_BYTES]
                )
                self.wfile.write(struct.pack(">cBH", b"$", 0, len(packet)) + packet)
            self.connection.shutdown(2)
