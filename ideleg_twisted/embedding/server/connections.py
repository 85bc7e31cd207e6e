"""A server factory's TCP connections, shared among clients as the services' listeners do it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import Deferred
from twisted.names.dns import DNSMixin

from ideleg_twisted.embedding.server.requests import client_of
from ideleg_twisted.transport.listening.connection_table import ConnectionTable
from ideleg_twisted.transport.listening.limits import ListenerLimits
from ideleg_twisted.wire import header

MAX_CONNECTIONS = 500  # half of the usual limit on open files
_SERVING_RCODES = header.NOERROR, header.NXDOMAIN, header.SERVFAIL


@dataclass(eq=False, slots=True)
class _Connection:
    protocol: Any
    client: str
    unanswered: int = 0
    was_served: bool = False

    @property
    def is_waiting(self) -> bool:
        return bool(self.unanswered or getattr(self.protocol, "transfers", None))

    def drain(self) -> None:
        self.protocol.transport.loseConnection()

    def abort(self) -> None:
        getattr(self.protocol.transport, "abortConnection", self.drain)()


class Connections:
    """The application decides whom it serves, so only the replies show who is refused."""

    _table: ConnectionTable

    def __init__(self) -> None:
        self._by_protocol: dict[int, _Connection] = {}

    def add(self, protocol: Any) -> None:
        if not (isinstance(protocol, DNSMixin) and getattr(protocol, "transport", None)):
            return
        if not self._by_protocol:  # a factory has no clock of its own
            limits = ListenerLimits(connections=MAX_CONNECTIONS)
            self._table = ConnectionTable(protocol._reactor, limits, None, None)
        # A peer with no IP address, as on a UNIX socket, is on this host.
        connection = _Connection(protocol, client_of(protocol, None) or "127.0.0.1")
        self._by_protocol[id(protocol)] = connection
        self._admit(connection)

    def remove(self, protocol: Any) -> None:
        if connection := self._by_protocol.pop(id(protocol), None):
            self._table.remove(connection)

    def note_work(self, protocol: Any, work: Deferred[Any]) -> None:
        def finish(result: Any) -> Any:
            connection.unanswered -= 1
            return result

        if id(protocol) in self._by_protocol:
            connection = self._by_protocol[id(protocol)]
            connection.unanswered += 1
            work.addBoth(finish)

    def note_reply(self, protocol: Any, rcode: int) -> None:
        if (connection := self._by_protocol.get(id(protocol))) is None:
            return
        if rcode in _SERVING_RCODES:
            connection.was_served = True
            if self._table.is_refused(connection):
                self._table.remove(connection)
                self._admit(connection)
            self._table.touch(connection)
        elif not (connection.was_served or self._table.is_refused(connection)):
            self._table.remove(connection)
            self._table.add(connection, connection.client, is_refused=True)

    def _admit(self, connection: _Connection) -> None:
        if not self._table.has_room_for(connection.client):
            leaving: Any = self._table.giving_way_to(connection.client) or connection
            self.remove(leaving.protocol)
            leaving.abort()
            if leaving is connection:
                return
        self._table.add(connection, connection.client)
