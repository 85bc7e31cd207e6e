"""What the listeners of one responder share: the way to it, and the count of open work."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Protocol

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from ideleg_twisted.transport.certificate import Certificate
from ideleg_twisted.transport.listening.limits import ListenerLimits
from ideleg_twisted.transport.reactor import Reactor, Timer
from ideleg_twisted.wire import header
from ideleg_twisted.wire.access import AddressSet
from ideleg_twisted.wire.exchange import H3, HTTPS, UDP, Reply, Responder
from ideleg_twisted.wire.query import Query, error_reply, read_query

log = Logger("ideleg.transport")

Deliver = Callable[[bytes | None], None]

_EVICTION_CANDIDATES = 16  # bounds the work of refusing a connection


class Connection(Protocol):
    @property
    def is_waiting(self) -> bool:
        """Whether the next move is the responder's rather than the client's."""

    def drain(self) -> None:
        """Close once the queries in progress are answered."""

    def abort(self) -> None:
        """Close now."""


class Server:
    def __init__(
        self,
        reactor: Reactor,
        responder: Responder,
        certificate: Certificate | None,
        proxies: AddressSet | None,
        limits: ListenerLimits,
    ) -> None:
        self.reactor = reactor
        self.responder = responder
        self.certificate = certificate
        self.proxies = proxies
        self.limits = limits
        # When each last made progress, the longest ago first.
        self._connections: OrderedDict[Connection, float] = OrderedDict()
        self._closing: set[Connection] = set()
        self._in_flight: set[Deferred[bytes | None]] = set()
        self._drained: Deferred[None] | None = None
        self._sweep = Timer(reactor, self._close_idle)

    def answer(
        self, packet: bytes, client: str, transport: str, deliver: Deliver
    ) -> Iterator[bytes] | None:
        """Call `deliver` once, now or later; or else return the messages of a zone transfer."""
        try:
            reply = self.responder.respond(packet, client, transport)
        except Exception:
            reply = failure_reply(Failure(), packet, client, transport)
        return self.settle(reply, packet, client, transport, deliver)

    def settle(
        self, reply: Reply, packet: bytes, client: str, transport: str, deliver: Deliver
    ) -> Iterator[bytes] | None:
        """The part of `answer` that follows the responder's call."""
        if isinstance(reply, Deferred):
            self._in_flight.add(reply)
            reply.addBoth(self._deliver_late, reply, packet, client, transport, deliver)
        elif isinstance(reply, Iterator) and transport not in (UDP, HTTPS, H3):
            return reply
        else:
            deliver(_checked(reply, packet, client, transport))
        return None

    def _deliver_late(
        self,
        result: object,
        reply: Deferred[bytes | None],
        packet: bytes,
        client: str,
        transport: str,
        deliver: Deliver,
    ) -> None:
        if reply in self._in_flight:
            self._in_flight.remove(reply)
            with log.failuresHandled("Could not send a reply"):
                deliver(_checked(result, packet, client, transport))
            self._check_drained()

    @property
    def is_full(self) -> bool:
        return len(self._connections) >= self.limits.connections

    def make_room(self) -> bool:
        """Whether one more connection fits. An idle one may give way (RFC 7766 §6.2.3)."""
        if not self.is_full:
            return True
        stale = self.reactor.seconds() - self.limits.crowded_idle_time
        for connection, active_at in islice(self._connections.items(), _EVICTION_CANDIDATES):
            if active_at <= stale and not connection.is_waiting:
                self._evict(connection)
                return True
        return False

    def add(self, connection: Connection) -> None:
        self._connections[connection] = self.reactor.seconds()
        self._sweep.within(self.limits.idle_time)

    def touch(self, connection: Connection) -> None:
        """Note progress: a whole query, or output taken. A trickle of octets is not progress."""
        if connection in self._connections:
            self._connections[connection] = self.reactor.seconds()
            self._connections.move_to_end(connection)

    def remove(self, connection: Connection) -> None:
        self._connections.pop(connection, None)
        self._closing.discard(connection)
        if not self._connections:
            self._sweep.cancel()
        self._check_drained()

    def drain(self) -> Deferred[None]:
        """Fire when every query is answered and every connection closed."""
        drained = self._drained = Deferred[None]()
        for connection in list(self._connections):
            connection.drain()
        self._check_drained()
        return drained

    def abort(self) -> None:
        abandoned, self._in_flight = self._in_flight, set()
        for reply in abandoned:
            reply.cancel()
        for connection in list(self._connections):
            self._evict(connection)
        self._check_drained()

    def _evict(self, connection: Connection) -> None:
        del self._connections[connection]
        self._closing.add(connection)
        connection.abort()

    def _close_idle(self) -> None:
        while self._connections:
            connection, active_at = next(iter(self._connections.items()))
            remaining = active_at + self.limits.idle_time - self.reactor.seconds()
            if remaining > 0:
                self._sweep.within(remaining)
                return
            if connection.is_waiting:
                self.touch(connection)
            else:
                self._evict(connection)

    def _check_drained(self) -> None:
        if self._drained and not (self._in_flight or self._connections or self._closing):
            drained, self._drained = self._drained, None
            drained.callback(None)


def failure_reply(failure: Failure, packet: bytes, client: str, transport: str) -> bytes | None:
    """Log a responder's fault, and make the SERVFAIL that its client gets."""
    if not failure.check(CancelledError):
        log.failure(
            "Could not answer {client} over {transport}",
            failure,
            client=client,
            transport=transport,
        )
    query = read_query(packet, transport)
    return error_reply(query, header.SERVFAIL) if isinstance(query, Query) else query


def _checked(result: object, packet: bytes, client: str, transport: str) -> bytes | None:
    if result is None or (isinstance(result, bytes) and len(result) <= header.MAX_MESSAGE):
        return result or None
    if not isinstance(result, Failure):
        result = Failure(TypeError(f"the responder's {type(result).__name__} is not one message"))
    return failure_reply(result, packet, client, transport)


def end_transfer(messages: Iterator[bytes]) -> None:
    """Let a generator that will not be read to its end release what it holds."""
    if close := getattr(messages, "close", None):
        with log.failuresHandled("Could not end a zone transfer"):
            close()
