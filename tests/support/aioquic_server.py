"""DoQ and DNS over HTTP/3 on aioquic's own asyncio server, with none of our code.

Usage: aioquic_server.py CERT KEY DOQ_PORT H3_PORT. It answers every query with a TXT record, and
prints a line when it is ready.
"""

import asyncio
import sys

import dns.message
import dns.rrset
from aioquic.asyncio import QuicConnectionProtocol, serve
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import StreamDataReceived


def answer(packet):
    query = dns.message.from_wire(packet)
    assert query.id == 0 and len(packet) % 128 == 0
    response = dns.message.make_response(query)
    response.answer.append(dns.rrset.from_text(query.question[0].name, 60, "IN", "TXT", "hello"))
    return response.to_wire()


class Doq(QuicConnectionProtocol):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.input = {}

    def quic_event_received(self, event):
        if isinstance(event, StreamDataReceived):
            self.input[event.stream_id] = self.input.get(event.stream_id, b"") + event.data
            if event.end_stream:
                reply = answer(self.input.pop(event.stream_id)[2:])
                self._quic.send_stream_data(event.stream_id, len(reply).to_bytes(2) + reply, True)


class Http3(Doq):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.http = H3Connection(self._quic)

    def quic_event_received(self, event):
        for each in self.http.handle_event(event):
            if isinstance(each, HeadersReceived):
                assert dict(each.headers)[b":path"] == b"/q"
                self.input[each.stream_id] = b""
            elif isinstance(each, DataReceived):
                self.input[each.stream_id] += each.data
                if each.stream_ended:
                    headers = [(b":status", b"200"), (b"content-type", b"application/dns-message")]
                    self.http.send_headers(each.stream_id, headers)
                    self.http.send_data(each.stream_id, answer(self.input[each.stream_id]), True)


async def main(cert, key, *ports):
    for alpn, protocol, port in zip(["doq", "h3"], [Doq, Http3], ports, strict=True):
        configuration = QuicConfiguration(is_client=False, alpn_protocols=[alpn])
        configuration.load_cert_chain(cert, key)
        await serve(
            "127.0.0.1",
            int(port),
            configuration=configuration,
            create_protocol=protocol,
            retry=True,
        )
    print("ready", flush=True)
    await asyncio.Future()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
