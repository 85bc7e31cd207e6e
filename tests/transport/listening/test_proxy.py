"""The PROXY protocol."""

import contextlib
import ipaddress

import pytest
from hypothesis import given
from pytest_twisted import ensureDeferred

from ideleg_twisted.transport.framing import frame
from ideleg_twisted.transport.listening.proxy import SIGNATURE, read_proxy_header
from ideleg_twisted.wire.access import AddressSet
from ideleg_twisted.wire.exchange import TCP, UDP
from tests.support.transport import in_thread, mutations, question, receive, text_of

PROXY = "127.0.0.9"


def proxy_header(client, command=0x21, extra=b""):
    packed = ipaddress.ip_address(client).packed
    body = packed + bytes(len(packed) + 4) + extra
    family = 0x10 if len(packed) == 4 else 0x20
    return SIGNATURE + bytes([command, family | 1]) + len(body).to_bytes(2) + body


GOOD = proxy_header("198.51.100.7")
CASES = [
    (GOOD, "198.51.100.7"),
    (proxy_header("2001:db8::7", extra=b"\xe0\x00\x01x"), "2001:db8::7"),
    (proxy_header("::ffff:198.51.100.7"), "198.51.100.7"),
    (proxy_header("198.51.100.7", command=0x20), PROXY),
    (SIGNATURE + b"\x20\x00\x00\x00", PROXY),
    (b"", PROXY),
]
MALFORMED = [
    proxy_header("198.51.100.7", command=0x11),
    proxy_header("198.51.100.7", extra=bytes(3000)),
    SIGNATURE + b"\x21\x00\x00\x00",
    SIGNATURE + b"\x21\x21\x00\x0c" + bytes(12),
]


def connect(rig, transport, source=PROXY):
    return rig.socket(rig.listen(transport, proxies=AddressSet([PROXY])), source)


@pytest.mark.parametrize(("head", "client"), CASES)
@ensureDeferred
async def test_a_proxy_names_the_client_of_a_datagram(rig, head, client):
    sock = connect(rig, UDP)
    sock.send(head + question())
    assert text_of(await in_thread(sock.recv, 999)) == client


@pytest.mark.parametrize(("head", "client"), CASES)
@ensureDeferred
async def test_a_proxy_names_the_client_of_a_connection(rig, head, client):
    sock = connect(rig, TCP)
    for piece in head[:5], head[5:20], head[20:] + frame(question()) * 2:
        sock.sendall(piece)
        await rig.turns(3)
    assert [text_of(await in_thread(receive, sock)) for _ in range(2)] == [client] * 2


@pytest.mark.parametrize("head", [*MALFORMED, GOOD[:14] + b"\x01\x00"])
@ensureDeferred
async def test_a_datagram_with_a_bad_header_is_dropped(rig, head):
    sock = connect(rig, UDP)
    sock.send(head + question(ident=1))
    sock.send(question(ident=2))
    assert (await in_thread(sock.recv, 999))[1] == 2
    assert len(rig.responder.packets) == 1


@pytest.mark.parametrize("head", MALFORMED)
@ensureDeferred
async def test_a_connection_with_a_bad_header_is_closed(rig, head):
    sock = connect(rig, TCP)
    sock.sendall(head + frame(question()))
    assert await in_thread(receive, sock) is None


@ensureDeferred
async def test_a_header_from_anywhere_else_is_not_believed(rig):
    datagram, stream = connect(rig, UDP, "127.0.0.10"), connect(rig, TCP, "127.0.0.10")
    datagram.send(GOOD + question())
    stream.sendall(GOOD + frame(question()) + bytes(0x0D0A))
    await rig.until(lambda: len(rig.responder.packets) >= 2)
    assert question() not in rig.responder.packets


@given(mutations(GOOD + question()))
def test_any_header_gives_an_address_or_a_value_error(data):
    with contextlib.suppress(ValueError):
        client, size = read_proxy_header(data, PROXY) or (PROXY, 0)
        assert size <= len(data) and client in AddressSet(["0.0.0.0/0", "::/0"])
