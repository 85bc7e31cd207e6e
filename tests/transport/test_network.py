"""Who may be asked, and asking over UDP."""

import errno
import os
import socket

import dns.message
import dns.tsigkeyring
import pytest
from hypothesis import given
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import CancelledError
from twisted.internet.task import deferLater
from twisted.internet.testing import MemoryReactorClock

from ideleg_twisted.records import types
from ideleg_twisted.transport.asking.messages import is_reply_to, padded
from ideleg_twisted.transport.network import SocketNetwork, permitted_address
from ideleg_twisted.wire import edns
from ideleg_twisted.wire.access import LOOPBACK, AddressSet
from ideleg_twisted.wire.exchange import (
    ENCRYPTED,
    UDP,
    Endpoint,
    ExchangeError,
    ForbiddenError,
    TimedOutError,
    UnreachableError,
)
from ideleg_twisted.wire.query import make_query, read_query
from tests.support.processes import HOST, PATIENCE, free_port
from tests.support.transport import EVERY, mutations, question, reply_to, text_of


@pytest.mark.parametrize(
    "address",
    [
        *("0.0.0.0", "0.1.2.3", "127.8.9.1", "169.254.3.4", "224.0.0.251", "255.255.255.255"),
        *("::", "::1", "0:0::1", "fe80::1%lo", "ff02::fb"),
        *("::ffff:127.0.0.1", "::ffff:7f00:1", "::ffff:169.254.3.4", "::ffff:0.0.0.0"),
        *("localhost", "", "127.1", "0x7f000001", "198.51.100.1\0"),
    ],
)
def test_by_default_local_addresses_and_names_are_forbidden(address):
    assert permitted_address(None, address) is None


def test_a_mapped_address_is_judged_and_used_as_ipv4():
    assert permitted_address(None, "::ffff:198.51.100.1") == "198.51.100.1"
    assert permitted_address(LOOPBACK, "::ffff:127.0.0.1") == HOST
    assert permitted_address(AddressSet(["::/0"]), "::ffff:127.0.0.1") is None


def test_a_list_replaces_the_default():
    assert permitted_address(None, "2001:DB8:0::1") == "2001:db8::1"
    assert permitted_address(LOOPBACK, "2001:db8::1") is None
    assert permitted_address(AddressSet(), "198.51.100.1") is None


@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_the_rule_holds_on_every_transport(rig, transport):
    endpoint = rig.listen(transport)
    mapped = endpoint._replace(address=f"::ffff:{HOST}")
    for allow in None, AddressSet(["127.0.0.2", "::/0"]):
        for each in endpoint, mapped:
            with pytest.raises(ForbiddenError):
                await rig.new_network(allow).ask(each, question(), PATIENCE)
    assert not rig.responder.packets
    assert text_of(await rig.ask(mapped)) == HOST


@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_with_no_route_a_server_is_unreachable(rig, transport, monkeypatch):
    def connect(sock, address):
        raise OSError(errno.ENETUNREACH, os.strerror(errno.ENETUNREACH))

    monkeypatch.setattr(socket.socket, "connect", connect)
    monkeypatch.setattr(socket.socket, "connect_ex", lambda *_: errno.ENETUNREACH)
    with pytest.raises(UnreachableError, match="network is unreachable"):
        await rig.ask(Endpoint(HOST, free_port(), transport))


@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_a_closed_port_fails_without_waiting_for_the_timeout(rig, transport):
    with pytest.raises(ExchangeError, match="connection refused") as caught:
        await rig.ask(Endpoint(HOST, free_port(), transport))
    assert caught.type is ExchangeError


@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_a_query_can_time_out_be_cancelled_or_end_with_the_network(rig, transport):
    endpoint = rig.listen(transport)
    cancelled, left = rig.ask(endpoint, "hold.example"), rig.ask(endpoint, "hold.example")
    await rig.until(lambda: len(rig.responder.held) == 2)
    with pytest.raises(TimedOutError):
        await rig.ask(endpoint, "hold.example", 0.01)
    cancelled.cancel()
    with pytest.raises(CancelledError):
        await cancelled
    assert text_of(await rig.ask(endpoint)) == HOST
    await rig.network.close()
    for reply in left, rig.ask(endpoint):
        with pytest.raises(ExchangeError, match="shutting down"):
            await reply
    rig.responder.release()


@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_a_query_can_be_cancelled_at_once(rig, transport):
    reply = rig.ask(rig.listen(transport))
    reply.cancel()
    with pytest.raises(CancelledError):
        await reply


@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_queries_are_padded_only_when_encrypted(rig, transport):
    await rig.ask(rig.listen(transport))
    assert len(rig.responder.packets[0]) == (128 if transport in ENCRYPTED else len(question()))


def test_port_zero_is_refused():
    reply = SocketNetwork(MemoryReactorClock(), LOOPBACK).ask(Endpoint(HOST, 0), question(), 1)
    errors = []
    reply.addErrback(lambda failure: errors.append(str(failure.value)))
    assert errors == ["0 is not a port"]


@ensureDeferred
async def test_each_datagram_has_a_random_port_and_id(rig):
    server = rig.socket()
    replies = [rig.ask(Endpoint(*server.getsockname())) for _ in range(50)]
    await deferLater(reactor, 0)  # they are sent as the reactor's turn ends
    seen = [server.recvfrom(999) for _ in replies]
    for packet, sender in seen:
        server.sendto(reply_to(packet), sender)
    for reply in replies:
        await reply
    for values in [int.from_bytes(p[:2]) for p, _ in seen], [port for _, (_, port) in seen]:
        assert len(set(values)) > 45 and max(values) - min(values) > 5000


@ensureDeferred
async def test_replies_that_do_not_match_are_ignored_while_waiting(rig):
    server = rig.socket()
    reply = rig.ask(Endpoint(*server.getsockname()))
    packet, sender = server.recvfrom(999)
    ident = int.from_bytes(packet[:2])
    rig.socket().sendto(reply_to(packet, "another port"), sender)
    for wrong in (
        b"",
        packet,
        reply_to(question(ident=ident ^ 1)),
        reply_to(question("b.example", ident)),
        reply_to(question(ident=ident, rtype=types.A)),
    ):
        server.sendto(wrong, sender)
    server.sendto(reply_to(packet.replace(b"example", b"EXAMPLE"), "right"), sender)
    assert text_of(await reply) == "right"


@pytest.mark.parametrize(("rcode", "is_taken"), [(0, False), (1, True), (3, False), (5, True)])
def test_a_reply_with_no_question_can_only_be_an_error(rcode, is_taken):
    assert is_reply_to(question(), bytes([0, 0, 0x80, rcode]) + bytes(8)) is is_taken


@pytest.mark.parametrize(
    ("flags", "rest", "is_taken"),
    [
        (0x8200, bytes(8), True),
        (0x8203, bytes(8), True),
        (0x8200, question()[4:12], True),
        (0x8200, question()[4:16], True),
        (0x8001, question()[4:12], True),
        (0x8000, question()[4:12], False),
        (0x0200, bytes(8), False),
        (0x8200, question("b.example")[4:], False),
    ],
)
@ensureDeferred
async def test_truncation_or_an_error_needs_no_whole_question(rig, flags, rest, is_taken):
    server = rig.socket()
    reply = rig.ask(Endpoint(*server.getsockname()))
    packet, sender = server.recvfrom(999)
    head = packet[:2] + flags.to_bytes(2)
    server.sendto(head + rest, sender)
    server.sendto(reply_to(packet), sender)
    assert await reply == (head + bytes(8) if is_taken else reply_to(packet))


def test_types_are_not_compared_as_if_they_were_letters():
    assert not is_reply_to(question(rtype=ord("A")), reply_to(question(rtype=ord("a"))))


@given(mutations(reply_to(question())))
def test_whatever_is_taken_as_the_reply_has_the_querys_id(reply):
    assert not is_reply_to(question(), reply) or reply[:2] == question()[:2]


@pytest.mark.parametrize("length", [1, 31, 32, 33, 63])
def test_padding_fills_a_block_and_keeps_other_options(length):
    query = dns.message.make_query(f"{'x' * length}.{'y' * 50}.", "A", use_edns=True)
    query.use_edns(options=[dns.edns.GenericOption(edns.COOKIE, b"12345678")])
    result = padded(query.to_wire())
    assert len(result) % 128 == 0 and padded(result) == result
    assert read_query(result, UDP).options[edns.COOKIE] == b"12345678"


def test_a_query_that_is_signed_or_has_no_edns_is_not_padded():
    signed = dns.message.make_query("example.", "SOA")
    signed.use_tsig(dns.tsigkeyring.from_text({"key.": "c2VjcmV0"}))
    for query in signed.to_wire(), make_query(b"\0", types.NS, use_edns=False):
        assert padded(query) == query
