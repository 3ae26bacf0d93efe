"""QUIC and WebTransport clients on aioquic, driven by quic.js.

Each TCP connection to the printed port is one client. Both ways it carries a JSON object on each
line, with bytes in base64. The first line says what to connect to. Framing is left to the driver.
"""

import asyncio
import json
import ssl
from base64 import b64decode, b64encode
from contextlib import suppress
from hashlib import sha256
from typing import Any

from aioquic.asyncio.protocol import QuicConnectionProtocol
from aioquic.buffer import encode_uint_var
from aioquic.h3 import events as h3
from aioquic.h3.connection import H3Connection
from aioquic.quic import events as quic
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import NetworkAddress, QuicConnection
from cryptography.hazmat.primitives.serialization import Encoding

Message = dict[str, Any]

HOST = "127.0.0.1"
CLOSE_SESSION = encode_uint_var(0x2843)
# A line can hold a whole document.
LINE_BYTES = 256 << 20


class Client(QuicConnectionProtocol):
    """A raw QUIC client, which reports all that happens to it."""

    def __init__(self, options: Message, driver: asyncio.StreamWriter) -> None:
        configuration = QuicConfiguration(
            alpn_protocols=[options["alpn"]],
            max_datagram_frame_size=options["maxDatagram"],
            server_name="localhost",
            # As a browser may, the driver goes by the certificate's hash.
            verify_mode=ssl.CERT_NONE,
        )
        super().__init__(QuicConnection(configuration=configuration))
        self.options = options
        self.driver = driver
        # Set when the handshake is over, however it went.
        self.settled = asyncio.Event()
        self.stream: int | None = None
        self.held: list[tuple[bytes | str, NetworkAddress]] | None = None
        self.has_vanished = False

    async def obey(self, command: Message) -> None:
        if command["do"] == "flush":
            return await self.flush()
        if self.quic_connection.is_closing():
            return
        data = b64decode(command.get("data", ""))
        match command["do"]:
            case "write" | "finish" as action:
                if self.stream is None:
                    self.stream = self.open_stream()
                self.quic_connection.send_stream_data(self.stream, data, action == "finish")
            case "extraStream":
                self.quic_connection.send_stream_data(self.open_stream(), data)
            case "datagram":
                self.send_datagram(data)
            case "close":
                self.hang_up()
            case "pause":
                self.held = []
            case "resume":
                held, self.held = self.held or [], None
                for packet, address in held:
                    self.datagram_received(packet, address)
            case "vanish":
                self.has_vanished = True
            case unknown:
                raise ValueError(f"unknown command {unknown}")
        self.transmit()

    async def flush(self) -> None:
        """Waits until all that was written has left, confirmed or not."""
        streams = self.quic_connection._streams.values()
        while not self.quic_connection.is_closing() and not all(
            stream.sender.buffer_is_empty for stream in streams
        ):
            await asyncio.sleep(0.005)
        self.report("flushed")

    def datagram_received(self, data: bytes | str, addr: NetworkAddress) -> None:
        if self.held is not None:
            self.held.append((data, addr))
        elif not self.has_vanished:
            super().datagram_received(data, addr)

    def transmit(self) -> None:
        if not self.has_vanished:
            super().transmit()

    def quic_event_received(self, event: quic.QuicEvent) -> None:
        match event:
            case quic.HandshakeCompleted():
                certificate = self.quic_connection.tls._peer_certificate
                assert certificate is not None
                digest = sha256(certificate.public_bytes(Encoding.DER))
                self.report("certificate", sha256=digest.hexdigest())
                self.start()
            case quic.StreamDataReceived() if event.stream_id == self.stream:
                self.report("data", event.data)
            case quic.StreamReset():
                self.report("reset", code=event.error_code)
            case quic.ConnectionTerminated():
                self.report("closed", code=event.error_code, reason=event.reason_phrase)
                self.settled.set()
            case _:
                self.handle_other(event)

    def report(self, event: str, data: bytes = b"", **fields: object) -> None:
        line = json.dumps({"event": event, "data": b64encode(data).decode(), **fields})
        if not self.driver.is_closing():
            self.driver.write(f"{line}\n".encode())

    def start(self) -> None:
        self.report("open")
        self.settled.set()

    def handle_other(self, event: quic.QuicEvent) -> None:
        if isinstance(event, quic.DatagramFrameReceived):
            self.report("datagram", event.data)

    def open_stream(self) -> int:
        return self.quic_connection.get_next_available_stream_id()

    def send_datagram(self, data: bytes) -> None:
        self.quic_connection.send_datagram_frame(data)

    def hang_up(self) -> None:
        self.close()


class WebTransportClient(Client):
    """The same within a WebTransport session."""

    def __init__(self, options: Message, driver: asyncio.StreamWriter) -> None:
        super().__init__(options, driver)
        self.http = H3Connection(self.quic_connection, enable_webtransport=True)
        self.session: int | None = None
        self.status = 0
        self.body = b""

    def start(self) -> None:
        """The request waits for the gateway's settings."""

    def handle_other(self, event: quic.QuicEvent) -> None:
        for news in self.http.handle_event(event):
            match news:
                case h3.HeadersReceived():
                    self.status = int(dict(news.headers)[b":status"])
                    if self.status == 200:
                        super().start()
                case h3.DataReceived():
                    self.body += news.data
                    if news.stream_ended:
                        self.report_end()
                case h3.DatagramReceived():
                    self.report("datagram", news.data)
        if self.session is None and self.http.received_settings is not None:
            self.session = self.quic_connection.get_next_available_stream_id()
            headers = self.options["headers"].items()
            self.http.send_headers(self.session, [(k.encode(), v.encode()) for k, v in headers])

    def report_end(self) -> None:
        if self.status != 200:
            self.report("refused", self.body, status=self.status)
        elif self.body:
            # The top two bits of a QUIC integer give its size.
            rest = self.body.removeprefix(CLOSE_SESSION)
            content = rest[1 << (rest[0] >> 6) :]
            assert self.body == close_capsule(content)
            code, reason = int.from_bytes(content[:4], "big"), content[4:].decode()
            self.report("sessionClosed", code=code, reason=reason)

    def open_stream(self) -> int:
        assert self.session is not None
        return self.http.create_webtransport_stream(self.session)

    def send_datagram(self, data: bytes) -> None:
        assert self.session is not None
        self.http.send_datagram(self.session, data)

    def hang_up(self) -> None:
        """Closes the session and leaves the connection to the gateway, as a browser does."""
        assert self.session is not None
        self.http.send_data(self.session, close_capsule(bytes(4)), end_stream=True)


def close_capsule(content: bytes) -> bytes:
    return CLOSE_SESSION + encode_uint_var(len(content)) + content


async def drive(commands: asyncio.StreamReader, driver: asyncio.StreamWriter) -> None:
    options: Message = json.loads(await commands.readline())
    kind = WebTransportClient if options["headers"] else Client
    socket, client = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: kind(options, driver), local_addr=(HOST, 0)
    )
    try:
        client.connect((HOST, options["port"]))
        await client.settled.wait()
        # The driver may go at any moment, when its test ends.
        with suppress(ConnectionError):
            while (line := await commands.readline()).endswith(b"\n"):
                await client.obey(json.loads(line))
    finally:
        client.close()
        client.has_vanished = True
        socket.close()
        driver.close()


async def main() -> None:
    server = await asyncio.start_server(drive, HOST, 0, limit=LINE_BYTES)
    print(f"listening on {server.sockets[0].getsockname()[1]}", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
