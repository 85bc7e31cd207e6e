"""What RFC 9103 asks of a primary."""

import ssl

import dns.edns
import dns.message
import pytest
from pytest_twisted import ensureDeferred

from ideleg_twisted.wire import edns
from ideleg_twisted.wire.exchange import TCP, TLS, UDP
from tests.support.processes import PATIENCE
from tests.support.transfers import KEY, KEY_FILE, Server, bulk, log_lines, make_zone
from tests.support.transport import SERVER_NAME, in_thread, receive, send

KEEPALIVE = dns.edns.GenericOption(edns.TCP_KEEPALIVE, b"")


def listen(rig, transport=TLS, **options):
    server = Server(rig.reactor, [make_zone(more=bulk(150))], **options)
    return rig.listen(transport, responder=server.responder, limits={"idle_time": 600})


def query(rtype="AXFR", name="example.", **options):
    return dns.message.make_query(name, rtype, use_edns=0, **options)


def options_of(wire):
    return {each.otype: each.to_wire() for each in dns.message.from_wire(wire).options}


@pytest.mark.parametrize(
    ("version", "protocols", "rcode", "logged"),
    [
        ("TLSv1_3", ["dot"], "NOERROR", []),
        ("TLSv1_3", [], "NOERROR", ["without ALPN"]),
        ("TLSv1_3", ["h2"], "REFUSED", ["needs the ALPN"]),
        ("TLSv1_2", ["dot"], "REFUSED", ["needs TLS 1.3"]),
    ],
)
@ensureDeferred
async def test_a_transfer_needs_more_of_tls_than_a_query(rig, version, protocols, rcode, logged):
    context = ssl.create_default_context(cafile=rig.authority.ca_file)
    context.maximum_version = ssl.TLSVersion[version]
    context.set_alpn_protocols(protocols)
    plain = rig.socket(listen(rig))
    sock = await in_thread(context.wrap_socket, plain, server_hostname=SERVER_NAME)
    with sock, log_lines() as lines:
        send(sock, query("SOA").to_wire(), query().to_wire())
        replies = [dns.message.from_wire(await in_thread(receive, sock)) for _ in range(2)]
    assert [reply.rcode().name for reply in replies] == ["NOERROR", rcode]
    complaints = [line for line in lines if "over TLS" in line]
    assert all(text in line for text, line in zip(logged, complaints, strict=True))


@ensureDeferred
async def test_transfers_take_turns_and_each_signed_message_is_padded(rig):
    sock = await in_thread(rig.secure_socket, listen(rig, keys=KEY_FILE), "dot")
    requests = [query(id=ident, pad=128) for ident in (1, 2)]
    for request in requests:
        request.use_tsig(KEY)
    send(sock, *(request.to_wire() for request in requests))
    messages = [await in_thread(receive, sock) for _ in range(6)]
    idents = [message[1] for message in messages]
    assert sorted(idents) == [1, 1, 1, 2, 2, 2] != idents
    assert {len(message) % edns.RESPONSE_BLOCK for message in messages} == {0}


@ensureDeferred
async def test_a_zone_that_is_not_ours_gets_an_extended_error(rig):
    sock = await in_thread(rig.secure_socket, listen(rig), "dot")
    send(sock, query(name="other.").to_wire())
    assert options_of(await in_thread(receive, sock)) == {edns.EXTENDED_ERROR: (20).to_bytes(2)}


@pytest.mark.parametrize("rtype", ["SOA", "AXFR"])
@pytest.mark.parametrize("transport", [TCP, TLS])
@ensureDeferred
async def test_a_client_that_asks_is_told_the_idle_time(rig, transport, rtype):
    connect = rig.socket if transport == TCP else rig.secure_socket
    sock = await in_thread(connect, listen(rig, transport))
    send(sock, query(rtype, options=[KEEPALIVE]).to_wire())
    assert options_of(await in_thread(receive, sock)) == {edns.TCP_KEEPALIVE: (6000).to_bytes(2)}


@ensureDeferred
async def test_keepalive_is_ignored_on_udp(rig):
    assert not options_of(
        await rig.network.ask(
            listen(rig, UDP), query("SOA", options=[KEEPALIVE]).to_wire(), PATIENCE
        )
    )
