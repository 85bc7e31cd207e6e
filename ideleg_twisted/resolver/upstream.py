"""Queries on their way to servers.

Lookups that want the same question from the same server share one query. That saves work, and
leaves a forger one ID and port to guess in place of many.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from ideleg_twisted.resolver.health import ServerHealth
from ideleg_twisted.resolver.settings import Limits
from ideleg_twisted.resolver.shares import Share
from ideleg_twisted.wire import header
from ideleg_twisted.wire.exchange import UDP, Endpoint, ExchangeError, Network, TimedOutError
from ideleg_twisted.wire.message import MalformedMessageError, Message, read_message
from ideleg_twisted.wire.query import make_query

UDP_TIMEOUT = 3.5
CONNECTION_TIMEOUT = 5.0
MAX_RRSETS = 300  # read from one section of a reply

_log = Logger()


class MalformedReplyError(ExchangeError):
    """A reply came, and cannot be read."""


class Manner(NamedTuple):
    """To whom a question is put, and how."""

    endpoint: Endpoint
    use_edns: bool = True
    recursive: bool = False


@dataclass(eq=False, slots=True)
class Flight:
    """One query. When it ends it has either `message` or `error`."""

    zone: bytes
    name: bytes
    rtype: int
    manner: Manner
    started: float
    query_size: int = 0
    reply_size: int = 0
    message: Message | None = None
    error: ExchangeError | None = None
    listeners: list[Callable[[Flight], None]] = field(default_factory=list)

    @property
    def endpoint(self) -> Endpoint:
        return self.manner.endpoint


class Upstream:
    def __init__(
        self, network: Network, health: ServerHealth, now: Callable[[], float], limits: Limits
    ) -> None:
        self._network = network
        self._health = health
        self._now = now
        self._queries = Share(limits.queries_in_flight)
        self._connections = Share(limits.connections)
        # For each connection in use: the zone that it counts against, and its queries.
        self._connected: dict[Endpoint, tuple[bytes, set[Flight]]] = {}
        self._exchanges: dict[Flight, Deferred[bytes]] = {}
        self._by_question: dict[tuple[bytes, int], list[Flight]] = {}

    def flights_for(self, name: bytes, rtype: int) -> list[Flight]:
        return self._by_question.get((name, rtype), [])

    def has_room(self, zone: bytes, endpoint: Endpoint) -> bool:
        connects = endpoint.transport != UDP and endpoint not in self._connected
        if connects and not self._connections.admits(zone):
            return False
        return self._queries.admits(zone, endpoint.address)

    def launch(self, flight: Flight) -> None:
        """Send a query that there is room for. Its listeners hear when it ends, maybe at once."""
        self._by_question.setdefault((flight.name, flight.rtype), []).append(flight)
        self._take_room(flight)
        flags = header.RD if flight.manner.recursive else 0
        query = make_query(
            flight.name, flight.rtype, flags=flags, use_edns=flight.manner.use_edns, dnssec_ok=True
        )
        flight.query_size = len(query)
        timeout = UDP_TIMEOUT if flight.endpoint.transport == UDP else CONNECTION_TIMEOUT
        exchange = self._exchanges[flight] = self._network.ask(flight.endpoint, query, timeout)
        exchange.addCallbacks(self._replied, self._failed, (flight,), errbackArgs=(flight,))

    def stop(self) -> None:
        for exchange in list(self._exchanges.values()):
            exchange.cancel()

    def _take_room(self, flight: Flight) -> None:
        self._queries.take(flight.zone, (endpoint := flight.endpoint).address)
        if endpoint.transport != UDP:
            if endpoint not in self._connected:
                self._connections.take(flight.zone)
            self._connected.setdefault(endpoint, (flight.zone, set()))[1].add(flight)

    def _give_back_room(self, flight: Flight) -> None:
        self._queries.give_back(flight.zone, (endpoint := flight.endpoint).address)
        if endpoint.transport != UDP:
            zone, flights = self._connected[endpoint]
            flights.remove(flight)
            if not flights:
                del self._connected[endpoint]
                self._connections.give_back(zone)

    def _replied(self, packet: bytes, flight: Flight) -> None:
        self._health.note_reply(flight.endpoint, self._now() - flight.started)
        flight.reply_size = len(packet)
        flags = int.from_bytes(packet[2:4])
        try:
            # A truncated reply may break off anywhere, and is not used anyway.
            flight.message = Message(0, flags, 0) if flags & header.TC else _read(packet)
        except MalformedMessageError as error:
            if flags & header.RCODE_MASK == header.FORMERR:  # it may count an OPT that it lacks
                flight.message = Message(0, flags, header.FORMERR)
            else:
                flight.error = MalformedReplyError(f"malformed reply: {error}")
        if flight.message and _shows_edns(flight.message):  # even if nobody waits for it now
            self._health.note_edns(flight.endpoint, True)
        self._end(flight)

    def _failed(self, failure: Failure, flight: Flight) -> None:
        error = failure.value
        if isinstance(error, TimedOutError):
            self._health.note_silence(flight.endpoint, flight.rtype, flight.started)
        elif isinstance(error, ExchangeError):
            self._health.note_down(flight.endpoint)
        elif not isinstance(error, CancelledError):
            _log.failure("Asking {endpoint} failed", failure, endpoint=str(flight.endpoint))
        flight.error = error if isinstance(error, ExchangeError) else ExchangeError("abandoned")
        self._end(flight)

    def _end(self, flight: Flight) -> None:
        del self._exchanges[flight]
        self._give_back_room(flight)
        question = flight.name, flight.rtype
        self._by_question[question].remove(flight)
        if not self._by_question[question]:
            del self._by_question[question]
        listeners, flight.listeners = flight.listeners, []
        for listener in listeners:
            listener(flight)


def _read(packet: bytes) -> Message:
    message = read_message(packet, salvage=True)
    for section in message.answer, message.authority, message.additional:
        del section[MAX_RRSETS:]
    return message


def _shows_edns(message: Message) -> bool:
    return message.options is not None and message.rcode in (header.NOERROR, header.NXDOMAIN)
