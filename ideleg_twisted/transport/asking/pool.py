"""The open connections: one for each server and identity, and only so many."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable

from twisted.internet.defer import Deferred, DeferredList

from ideleg_twisted.transport.asking.connection import Connection, Exchange
from ideleg_twisted.transport.asking.messages import padded
from ideleg_twisted.transport.reactor import Reactor
from ideleg_twisted.wire.exchange import ENCRYPTED, Endpoint, ExchangeError, UnreachableError

MAX_CONNECTIONS = 256


class Pool:
    def __init__(self, reactor: Reactor, make: Callable[[Endpoint], Connection]) -> None:
        self.reactor = reactor
        self._make = make
        self._usable: dict[Endpoint, Connection] = {}  # those that take new queries
        self._open: OrderedDict[Connection, None] = OrderedDict()  # least recently used first
        self._closing: dict[Connection, Deferred[None]] = {}  # each fires when the socket is closed
        self._is_closed = False

    def ask(self, endpoint: Endpoint, query: bytes, timeout: float) -> Deferred[bytes]:
        if endpoint.transport in ENCRYPTED:
            query = padded(query)
        exchange = Exchange(self.reactor, endpoint, query, timeout)
        self.submit(exchange)
        return exchange.reply

    def submit(self, exchange: Exchange) -> None:
        # The name and `verify` are in the key, so no query relies on a check that was not made.
        endpoint = exchange.endpoint
        key = endpoint._replace(doh_path="", tls_name=endpoint.tls_name.lower().removesuffix("."))
        try:
            connection = self._usable.get(key) or self._connect(key)
            self._open.move_to_end(connection)
            connection.submit(exchange)
        except ExchangeError as error:
            exchange.finish(error)

    def resubmit(self, exchange: Exchange) -> None:
        """Move a query to another connection, unless it was cancelled or all is closing."""
        if self._is_closed:
            exchange.finish(ExchangeError("shutting down"))
        elif not exchange.reply.called:
            self.submit(exchange)

    def retire(self, connection: Connection) -> None:
        """Give a connection no more queries."""
        if self._usable.get(connection.endpoint) is connection:
            del self._usable[connection.endpoint]

    def closing(self, connection: Connection) -> None:
        self.retire(connection)
        del self._open[connection]
        self._closing[connection] = Deferred()

    def closed(self, connection: Connection) -> None:
        if (closed := self._closing.pop(connection, None)) is not None:
            closed.callback(None)

    def close(self) -> Deferred[None]:
        self._is_closed = True
        for connection in list(self._open):
            connection.close(ExchangeError("shutting down"))
        return DeferredList(list(self._closing.values())).addCallback(lambda _: None)

    def _connect(self, endpoint: Endpoint) -> Connection:
        if len(self._open) >= MAX_CONNECTIONS:
            idle = next((each for each in self._open if each.is_idle), None)
            if idle is None:
                raise UnreachableError(f"all {MAX_CONNECTIONS} connections are in use")
            idle.close(ExchangeError("closed to make room"))
        connection = self._usable[endpoint] = self._make(endpoint)
        self._open[connection] = None
        connection.begin()
        return connection
