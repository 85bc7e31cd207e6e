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
from ideleg_twisted.wire import header
from ideleg_twisted.wire.exchange import UDP, Endpoint, ExchangeError, Network, TimedOutError
from ideleg_twisted.wire.message import MalformedMessageError, Message, read_message
from ideleg_twisted.wire.query import make_query

UDP_TIMEOUT = 3.5
CONNECTION_TIMEOUT = 5.0

_log = Logger()


class Manner(NamedTuple):
    """To whom a question is put, and how."""

    endpoint: Endpoint
    use_edns: bool = True
    recursive: bool = False


@dataclass(eq=False, slots=True)
class Flight:
    """One query. When it ends it has either `message` or `error`."""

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
        self, network: Network, health: ServerHealth, now: Callable[[], float], limit: int
    ) -> None:
        self._network = network
        self._health = health
        self._now = now
        self._limit = limit
        self._exchanges: dict[Flight, Deferred[bytes]] = {}
        self._by_question: dict[tuple[bytes, int], list[Flight]] = {}

    def flights_for(self, name: bytes, rtype: int) -> list[Flight]:
        return self._by_question.get((name, rtype), [])

    def launch(self, flight: Flight) -> None:
        """Send the query. Its listeners hear when it ends, which may be at once."""
        self._by_question.setdefault((flight.name, flight.rtype), []).append(flight)
        if len(self._exchanges) >= self._limit:
            flight.error = ExchangeError("too many queries are in flight")
            self._end(flight)
            return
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

    def _replied(self, packet: bytes, flight: Flight) -> None:
        self._health.note_reply(flight.endpoint, self._now() - flight.started)
        flight.reply_size = len(packet)
        flags = int.from_bytes(packet[2:4])
        try:
            # A truncated reply may break off anywhere, and is not used anyway.
            flight.message = Message(0, flags, 0) if flags & header.TC else read_message(packet)
        except MalformedMessageError as error:
            if flags & header.RCODE_MASK == header.FORMERR:  # it may count an OPT that it lacks
                flight.message = Message(0, flags, header.FORMERR)
            else:
                flight.error = ExchangeError(f"malformed reply: {error}")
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
        self._exchanges.pop(flight, None)
        question = flight.name, flight.rtype
        self._by_question[question].remove(flight)
        if not self._by_question[question]:
            del self._by_question[question]
        listeners, flight.listeners = flight.listeners, []
        for listener in listeners:
            listener(flight)
