"""What holds for listeners on every transport."""

import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.defer import gatherResults

from ideleg_twisted.transport.listeners import Certificate, ListenAddress, ListenError, Listeners
from ideleg_twisted.wire import header
from ideleg_twisted.wire.exchange import QUIC, TCP, TLS, UDP, CertificateError, ExchangeError
from ideleg_twisted.wire.message import read_message
from tests.support.processes import HOST, PATIENCE, free_port
from tests.support.transport import (
    CONNECTED,
    EVERY,
    SECURE,
    SERVER_NAME,
    question,
    require_ipv6,
    text_of,
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tls://[::1]:8853", ("tls", "::1", 8853)),
        ("QUIC://127.0.0.1", ("quic", "127.0.0.1", 853)),
        ("h3://0.0.0.0:0/", ("h3", "0.0.0.0", 0)),
    ],
)
def test_an_address_is_read_from_a_url(text, expected):
    address = ListenAddress.parse(text)
    assert address == expected == ListenAddress.parse(str(address))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("127.0.0.1:853", "is not like"),
        ("tls://::1:853", "is not like"),
        ("tls://127.0.0.1:-1", "is not like"),
        ("dot://127.0.0.1", "not one of"),
        ("tls://localhost:853", "not an IP address"),
        ("tls://:853", "not an IP address"),
        ("tls://127.0.0.1:65536", "above 65535"),
    ],
)
def test_a_bad_address_is_refused_with_the_cause(text, cause):
    with pytest.raises(ListenError, match=cause):
        ListenAddress.parse(text)


def test_a_port_in_use_is_named_and_no_socket_stays_open(rig):
    taken, free = rig.socket().getsockname()[1], free_port()
    addresses = [ListenAddress(UDP, HOST, free), ListenAddress(UDP, HOST, taken)]
    with pytest.raises(ListenError, match=f"udp://127.0.0.1:{taken}: Address already in use"):
        Listeners(None, rig.responder, addresses).bind()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((HOST, free))


def test_encryption_needs_a_certificate(rig):
    with pytest.raises(ListenError, match="without a certificate"):
        Listeners(None, rig.responder, [ListenAddress(TLS, HOST, 0)]).bind()


@ensureDeferred
async def test_udp_and_tcp_get_one_port_which_is_freed_though_never_served(rig):
    addresses = [ListenAddress(UDP, HOST, 0), ListenAddress(TCP, HOST, 0)]
    listeners = Listeners(rig.reactor, rig.responder, addresses)
    listeners.bind()
    (port,) = {address.port for address in listeners.addresses}
    await listeners.stop()
    assert text_of(await rig.ask(rig.listen(TCP, port=port))) == HOST


@pytest.mark.parametrize("transport", [UDP, TCP, QUIC])
@ensureDeferred
async def test_with_reuse_port_a_second_listener_takes_over(rig, transport):
    endpoint, first = rig.listen(transport, port=free_port(), reuse_port=True), rig.listeners
    rig.listen(transport, port=endpoint.port, reuse_port=True)
    await first.stop()
    assert text_of(await rig.ask(endpoint)) == HOST


@pytest.mark.parametrize("host", [HOST, "::1"])
@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_the_responder_learns_the_clients_address(rig, transport, host):
    require_ipv6(host)
    assert text_of(await rig.ask(rig.listen(transport, host))) == host


@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_a_slow_answer_does_not_hold_up_a_later_one(rig, transport):
    endpoint = rig.listen(transport)
    slow = rig.ask(endpoint, "hold.example")
    await rig.ask(endpoint)
    await rig.until(lambda: rig.responder.held)
    assert not slow.called
    rig.responder.release()
    assert text_of(await slow) == HOST


@pytest.mark.parametrize("transport", CONNECTED)
@ensureDeferred
async def test_large_replies_pass_flow_control(rig, transport):
    endpoint = rig.listen(transport)
    replies = await gatherResults([rig.ask(endpoint, "big.example") for _ in range(5)])
    assert all(len(reply) > 59000 and read_message(reply).answer for reply in replies)


@pytest.mark.parametrize("name", ["raise.example", "fail.example"])
@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_a_responders_fault_is_logged_and_costs_one_query(rig, transport, name):
    endpoint = rig.listen(transport)
    replies = await gatherResults([rig.ask(endpoint, each) for each in ("a", name, "b")])
    assert [read_message(reply).rcode for reply in replies] == [0, header.SERVFAIL, 0]
    assert rig.take_failures() == [RuntimeError]


@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_stopping_lets_a_query_in_flight_finish(rig, transport):
    reply = rig.ask(rig.listen(transport), "hold.example")
    await rig.until(lambda: rig.responder.held)
    stopped = rig.listeners.stop(10 * PATIENCE)
    await rig.turns(10)
    assert not stopped.called
    rig.responder.release()
    assert text_of(await reply) == HOST
    await rig.until(lambda: stopped.called)


@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_after_the_grace_a_query_in_flight_is_cancelled(rig, transport):
    rig.ask(rig.listen(transport), "hold.example").addErrback(lambda f: f.trap(ExchangeError))
    await rig.until(lambda: rig.responder.held)
    await gatherResults([rig.listeners.stop(0.01), rig.listeners.stop()])
    assert rig.responder.held[0][0].called


@pytest.mark.parametrize("transport", CONNECTED)
@ensureDeferred
async def test_past_the_connection_limit_a_newcomer_is_refused(rig, transport):
    endpoint = rig.listen(transport, limits={"connections": 1, "crowded_idle_time": PATIENCE})
    await rig.ask(endpoint)
    with pytest.raises(ExchangeError, match=r"closed the connection|connection refused"):
        await rig.new_network().ask(endpoint, question(), PATIENCE)
    assert text_of(await rig.ask(endpoint)) == HOST


@pytest.mark.parametrize("transport", CONNECTED)
@ensureDeferred
async def test_an_idle_connection_gives_way_to_a_newcomer_but_a_busy_one_does_not(rig, transport):
    endpoint = rig.listen(transport, limits={"connections": 1, "crowded_idle_time": 0})
    reply = rig.ask(endpoint, "hold.example")
    await rig.until(lambda: rig.responder.held)
    with pytest.raises(ExchangeError):
        await rig.new_network().ask(endpoint, question(), PATIENCE)
    rig.responder.release()
    await reply
    assert text_of(await rig.new_network().ask(endpoint, question(), PATIENCE)) == HOST


@pytest.mark.parametrize("transport", CONNECTED)
@ensureDeferred
async def test_a_query_over_the_size_limit_does_not_reach_the_responder(rig, transport):
    endpoint = rig.listen(transport, limits={"message_size": 200})
    with pytest.raises(ExchangeError, match=r"closed the connection|413"):
        await rig.ask(endpoint, ".".join(["x" * 60] * 4))
    assert not rig.responder.packets


@pytest.mark.parametrize("transport", CONNECTED)
@ensureDeferred
async def test_one_connection_has_only_so_many_queries_in_progress(rig, transport):
    endpoint = rig.listen(transport, limits={"streams": 3})
    for _ in range(8):
        rig.ask(endpoint, "hold.example").addErrback(lambda f: f.trap(ExchangeError))
    await rig.until(lambda: len(rig.responder.held) >= 3)
    assert await rig.settled(lambda: len(rig.responder.held)) == 3


@pytest.mark.parametrize("transport", SECURE)
@ensureDeferred
async def test_a_reloaded_certificate_serves_new_connections(rig, transport, tmp_path):
    def install(name):
        for source, target in zip(rig.authority.issue(name), files, strict=True):
            shutil.copy(source, target)

    files = tmp_path / "cert", tmp_path / "key"
    install(SERVER_NAME)
    certificate = Certificate(*files)
    old = rig.listen(transport, certificate=certificate)
    new = old._replace(tls_name="new.example")
    install("new.example")
    with pytest.raises(CertificateError):
        await rig.ask(new)
    await rig.ask(old)
    certificate.reload()
    assert text_of(await rig.ask(old)) == HOST  # on the connection that was open
    files[1].write_text("half a file")
    with pytest.raises(ListenError, match="not a private key"):
        certificate.reload()
    assert text_of(await rig.ask(new)) == HOST


def test_unusable_certificate_files_are_named_with_the_cause(authority, tmp_path):
    (cert, key), (_, other_key) = authority.issue("a.example"), authority.issue("b.example")
    for files, cause in [
        ((tmp_path / "absent", key), "absent: No such file"),
        ((key, cert), "not a certificate"),
        ((cert, other_key), "not the key of"),
    ]:
        with pytest.raises(ListenError, match=cause):
            Certificate(*files)


def test_a_certificate_and_its_key_may_share_a_file(authority, tmp_path):
    both = tmp_path / "both.pem"
    both.write_text("".join(Path(file).read_text() for file in authority.issue("a.example")))
    assert len(Certificate(both, both).identity.chain) == 1


ON_ASYNCIO = """
import sys
from ideleg_twisted.transport import listeners, network
heavy = {"twisted.internet.reactor", "aioquic", "h2", "OpenSSL"}
assert heavy.isdisjoint(sys.modules), heavy.intersection(sys.modules)

from twisted.internet import asyncioreactor, task
asyncioreactor.install()
from tests.support.transport import *
from ideleg_twisted.wire.exchange import ExchangeError

async def main(reactor):
    authority = CertificateAuthority(sys.argv[1])
    rig = Rig(reactor, authority, Certificate(*authority.issue(SERVER_NAME)))
    for transport in EVERY:
        endpoint = rig.listen(transport)
        print(text_of(await rig.ask(endpoint)))
        await rig.listeners.stop()
        try:
            await rig.ask(endpoint)
        except ExchangeError as error:
            print(error)
    await rig.close()
    assert not reactor.getDelayedCalls()

task.react(main)
"""


def test_imports_are_light_and_every_transport_works_on_the_asyncio_reactor(tmp_path):
    command = [sys.executable, "-c", ON_ASYNCIO, tmp_path]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert output.splitlines() == [HOST, "connection refused"] * len(EVERY)
