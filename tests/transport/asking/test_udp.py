"""Queries and replies wait for the end of the reactor's turn, and anything may happen meanwhile."""

import errno
import os
import socket

import pytest
from twisted.internet.defer import CancelledError
from twisted.internet.testing import MemoryReactorClock

from ideleg_twisted.transport.asking.udp import UdpExchanges
from ideleg_twisted.wire.exchange import ExchangeError, UnreachableError
from tests.support.processes import HOST, PATIENCE


class Asker:
    """Asks a socket that it holds, for which any datagram counts as the reply."""

    def __init__(self, server):
        self.server, self.reactor = server, MemoryReactorClock()
        self.exchanges = UdpExchanges(self.reactor)
        self.outcomes = {}

    def ask(self, query):
        reply = self.exchanges.ask(*self.server.getsockname(), query, 5, lambda _, packet: packet)
        reply.addErrback(lambda failure: failure.type)
        return reply.addCallback(lambda outcome: self.outcomes.update({query: outcome}))

    def echo(self, count):
        for _ in range(count):
            self.server.sendto(*self.server.recvfrom(99))
        for reader in self.reactor.getReaders():
            reader.doRead()

    def is_idle(self):
        return not self.reactor.getReaders() and not self.reactor.getDelayedCalls()


@pytest.fixture
def asker():
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((HOST, 0))
        server.settimeout(PATIENCE)
        yield (asker := Asker(server))
        asker.exchanges.fail_all(ExchangeError("over"))


def test_a_query_that_is_cancelled_before_its_turn_is_never_sent(asker):
    asker.ask(b"first")
    asker.ask(b"cancelled").cancel()
    asker.ask(b"last")
    asker.reactor.advance(0)
    assert [asker.server.recv(99), asker.server.recv(99)] == [b"first", b"last"]
    assert asker.outcomes == {b"cancelled": CancelledError}


def test_one_reply_may_cancel_another_that_has_been_read(asker):
    replies = [asker.ask(b"one"), asker.ask(b"two")]
    for reply, other in replies, replies[::-1]:
        reply.addCallback(lambda _, other=other: other.cancel())
    asker.reactor.advance(0)
    asker.echo(2)
    asker.reactor.advance(0)
    one_won = {b"one": b"one", b"two": CancelledError}
    assert asker.outcomes in (one_won, {b"one": CancelledError, b"two": b"two"})
    assert asker.is_idle()


def test_closing_fails_what_is_unsent_in_flight_or_just_read(asker):
    asker.ask(b"read")
    asker.ask(b"in flight")
    asker.reactor.advance(0)
    asker.echo(1)
    asker.ask(b"unsent")
    asker.exchanges.fail_all(ExchangeError("shutting down"))
    assert asker.outcomes == dict.fromkeys([b"read", b"in flight", b"unsent"], ExchangeError)
    assert asker.is_idle()


def test_once_a_route_is_lost_the_next_query_learns_of_it_at_once(asker, monkeypatch):
    def connect(sock, address):
        raise OSError(errno.ENETUNREACH, os.strerror(errno.ENETUNREACH))

    asker.ask(b"routed")
    monkeypatch.setattr(socket.socket, "connect", connect)
    asker.ask(b"lost")
    asker.reactor.advance(0)
    assert asker.outcomes == {b"lost": UnreachableError}
    with pytest.raises(UnreachableError):
        asker.ask(b"next")
