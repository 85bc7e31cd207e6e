"""The UDP listener, with system calls for batches and without."""

import socket

import pytest
from pytest_twisted import ensureDeferred

from ideleg_twisted.transport.listening import datagrams, mmsg, udp
from ideleg_twisted.wire import header
from ideleg_twisted.wire.exchange import H3, QUIC, UDP
from ideleg_twisted.wire.message import read_message
from tests.support.processes import HOST
from tests.support.transport import in_thread, question, reply_to, require_ipv6, text_of


@pytest.fixture(autouse=True, params=[datagrams.Datagrams, mmsg.fastest_datagrams])
def either_way(request, monkeypatch):
    monkeypatch.setattr(udp, "fastest_datagrams", request.param)


@ensureDeferred
async def test_in_a_mixed_burst_each_client_gets_its_own_replies(rig):
    endpoint = rig.listen(UDP)
    sources = [f"127.0.0.{last}" for last in range(2, 9)]
    clients = [rig.socket(endpoint, source) for source in sources]
    kinds = ["a", "silent", "x" * 60, "hold", "b"]
    for ident in range(30):
        for index, client in enumerate(clients):
            client.send(question(kinds[(ident + index) % 5], ident))
        clients[0].send(b"")
    await rig.until(lambda: len(rig.responder.packets) == 30 * len(clients))
    rig.responder.release()
    for index, (client, source) in enumerate(zip(clients, sources, strict=True)):
        asked = [(kinds[(ident + index) % 5], ident) for ident in range(30)]
        expected = [reply_to(question(*each), source) for each in asked if each[0] != "silent"]
        assert sorted(client.recv(999) for _ in expected) == sorted(expected)


@pytest.mark.parametrize("name", ["a.example", "hold.example"])
@pytest.mark.parametrize(("wildcard", "asked"), [("0.0.0.0", "127.0.0.77"), ("::", "::1")])
@ensureDeferred
async def test_a_wildcard_bind_replies_from_the_address_asked(rig, wildcard, asked, name):
    require_ipv6(asked)
    port = rig.listen(UDP, wildcard).port
    client = rig.socket(source="::1" if ":" in asked else HOST)
    client.sendto(question(name), (asked, port))
    await rig.until(lambda: rig.responder.packets)
    rig.responder.release()
    assert client.recvfrom(999)[1][:2] == (asked, port)


@pytest.mark.parametrize("transport", [QUIC, H3])
@ensureDeferred
async def test_so_does_quic(rig, transport):
    endpoint = rig.listen(transport, "0.0.0.0")._replace(address="127.0.0.77")
    assert read_message(await rig.ask(endpoint)).answer


@ensureDeferred
async def test_a_flood_does_not_starve_timers(rig):
    class Refilling:
        """Keeps the socket's queue from ever running dry."""

        count = 0

        def respond(self, packet, client, transport):
            self.count += 1
            if self.count < 10**6:
                sender.send(packet)

    responder = Refilling()
    sender = rig.socket(rig.listen(UDP, responder=responder))
    for _ in range(2 * datagrams.BATCH):
        sender.send(question())
    await rig.turns(3)
    assert 0 < responder.count < 10**6
    responder.count = 10**6


@ensureDeferred
async def test_a_reply_that_cannot_be_sent_spares_its_neighbours(rig):
    class Oversize:
        def respond(self, packet, client, transport):
            return packet if packet[1] % 2 else bytes(header.MAX_MESSAGE)

    client = rig.socket(rig.listen(UDP, responder=Oversize()))
    for ident in range(6):
        client.send(question(ident=ident))
    assert [(await in_thread(client.recv, 999))[1] for _ in range(3)] == [1, 3, 5]


@ensureDeferred
async def test_a_zone_transfer_is_a_responders_fault(rig):
    reply = await rig.ask(rig.listen(UDP), "transfer.example")
    assert (read_message(reply).rcode, rig.take_failures()) == (header.SERVFAIL, [TypeError])


@ensureDeferred
async def test_a_query_that_arrived_before_the_stop_is_answered(rig):
    client = rig.socket(rig.listen(UDP))
    client.send(question())
    await rig.listeners.stop()
    assert text_of(client.recv(999, socket.MSG_DONTWAIT)) == HOST
