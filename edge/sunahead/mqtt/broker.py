"""The embedded broker: amqtt on a thread of its own, for a site or a demo that has no other."""

import asyncio
import hmac
import json
import logging
import os
import socket
import threading
from concurrent.futures import Future
from contextlib import suppress

from amqtt.adapters import BufferReader, StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.mqtt.connack import NOT_AUTHORIZED, UNACCEPTABLE_PROTOCOL_VERSION, ConnackPacket
from amqtt.mqtt.connect import ConnectPacket
from amqtt.session import Session

from sunahead.config.mqtt import MqttSettings
from sunahead.errors import SunaheadError
from sunahead.mqtt.link import MAX_PACKET_BYTES

MAX_CLIENTS = 64
MAX_UNSENT_BYTES = 4 << 20  # a subscriber that falls this far behind is dropped
CONNECT_S = 10
STOP_S = 5
LEVEL_3_1_1, CLEAN_SESSION = 4, 0x02
CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {}},  # `_admit` has checked the password
}
# amqtt logs each client that leaves as an error, and its state machines log every step.
logging.getLogger("amqtt").setLevel(logging.CRITICAL)
logging.getLogger("transitions").setLevel(logging.CRITICAL)


class EmbeddedBroker:
    """Listens from construction to `close`. With `any_port`, a taken port gives way to a free one."""

    def __init__(self, settings: MqttSettings, *, any_port: bool = False) -> None:
        self._login = (settings.username, settings.password.read()) if settings.password else None
        listener = _listen(settings.embedded_host, settings.embedded.port, any_port)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # frees the places of vanished clients
        self.port: int = listener.getsockname()[1]
        self._clients: set[asyncio.StreamWriter] = set()
        self._stopping: Future[None] = Future()
        self._thread = threading.Thread(
            target=asyncio.run, args=[self._serve(listener)], name="mqtt-broker", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        self._stopping.set_result(None)
        self._thread.join(STOP_S)

    async def _serve(self, listener: socket.socket) -> None:
        # amqtt leaves the errors of clients that vanish in tasks that nobody awaits.
        asyncio.get_running_loop().set_exception_handler(lambda _loop, _context: None)
        self._broker = _Broker(dict(CONFIG))
        await self._broker.start()
        server = await asyncio.start_server(self._attend, sock=listener)
        await asyncio.wrap_future(self._stopping)
        server.close()
        await self._broker.shutdown()
        for client in self._clients:
            client.transport.abort()

    async def _attend(self, stream_in: asyncio.StreamReader, stream_out: asyncio.StreamWriter) -> None:
        self._clients.add(stream_out)
        reader, writer = _Reader(stream_in, stream_out), _Writer(stream_out)
        try:
            with suppress(Exception):  # whatever a client sends ends that client only
                if len(self._clients) <= MAX_CLIENTS and await self._admit(reader, writer):
                    await self._broker.external_connected(reader, writer, "default")
        finally:
            self._clients.discard(stream_out)
            stream_out.close()

    async def _admit(self, reader: "_Reader", writer: "_Writer") -> bool:
        """Check the CONNECT packet before amqtt sees it, since amqtt evicts a namesake before it checks."""
        packet = await asyncio.wait_for(reader.peek(), CONNECT_S)
        level = packet.index(b"\0\4MQTT") + 6  # the flags follow it
        if packet[level] != LEVEL_3_1_1:
            refusal = UNACCEPTABLE_PROTOCOL_VERSION
        elif not self._knows(await ConnectPacket.from_stream(BufferReader(bytes(packet)))):
            refusal = NOT_AUTHORIZED
        else:
            packet[level + 1] |= CLEAN_SESSION  # who returns gets the latest forecast, not a queue
            return True
        await ConnackPacket.build(0, refusal).to_stream(writer)
        return False

    def _knows(self, connect: ConnectPacket) -> bool:
        given = json.dumps([connect.username, connect.password])
        return self._login is None or hmac.compare_digest(given, json.dumps(self._login))


class _Broker(Broker):
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        # amqtt would send each new client what every other client has subscribed to.
        if any(subscriber is session for subscriber, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


class _Reader(StreamReaderAdapter):
    """Takes in one whole packet at a time, and hangs up on one that is too long."""

    def __init__(self, stream_in: asyncio.StreamReader, stream_out: asyncio.StreamWriter) -> None:
        super().__init__(stream_in)
        self._transport = stream_out.transport
        self._header, self._packet = b"", bytearray()  # kept here, since amqtt cancels reads

    async def peek(self) -> bytearray:
        """Return what is left of the present packet, after waiting for the next if nothing is."""
        if not self._packet:
            # One byte of type, then the length: seven bits a byte, with the eighth set if more follow.
            while len(self._header) < 2 or (self._header[-1] & 0x80 and len(self._header) < 5):
                self._header += await super().read(1)
            length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(self._header[1:]))
            if length > MAX_PACKET_BYTES:
                self._transport.abort()
                raise ConnectionResetError
            self._packet, self._header = bytearray(self._header + await super().read(length)), b""
        return self._packet

    async def read(self, n: int = -1) -> bytes:
        content = bytes((await self.peek())[:n]) if n else b""
        del self._packet[: len(content)]
        return content


class _Writer(StreamWriterAdapter):
    async def drain(self) -> None:
        # Waiting for a stalled subscriber would let its messages pile up in amqtt without limit.
        transport = self._writer.transport
        if transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            transport.abort()


def _listen(host: str, port: int, any_port: bool) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        if any_port:
            return _listen(host, 0, any_port=False)
        raise SunaheadError(
            f"The embedded broker cannot listen on {host}:{port}: {os.strerror(error.errno or 0)}. If a "
            f"broker runs there already, set mqtt.broker to mqtt://{host}:{port}; else change mqtt.embedded."
        ) from None
