"""Asking over UDP, from a new socket each time."""

from __future__ import annotations

import os
import socket
from collections.abc import Callable

from twisted.internet.defer import Deferred
from twisted.internet.error import ConnectionDone
from twisted.python.failure import Failure

from ideleg_twisted.transport.addresses import socket_address
from ideleg_twisted.transport.asking.messages import reply_in_datagram
from ideleg_twisted.transport.reactor import Reactor, SocketReader
from ideleg_twisted.wire.exchange import ExchangeError, TimedOutError, UnreachableError
from ideleg_twisted.wire.header import MAX_MESSAGE

_NONBLOCK = getattr(socket, "SOCK_NONBLOCK", 0)  # saves a system call


def describe(error: OSError) -> str:
    return (error.strerror or "socket error").lower()


class ConnectedSocket(SocketReader):
    """A UDP socket for one server. Raises `UnreachableError`.

    Connecting makes the kernel draw a random source port (RFC 6056), drop datagrams from anywhere
    else, and pass on ICMP errors.
    """

    def __init__(self, reactor: Reactor, address: str, port: int, source: str = "") -> None:
        sock = None
        try:
            family, self.peer = socket_address(address, port)
            sock = socket.socket(family, socket.SOCK_DGRAM | _NONBLOCK)
            if not _NONBLOCK:
                sock.setblocking(False)
            if source:
                sock.bind((source, 0))
            sock.connect(self.peer)
            super().__init__(reactor, sock)
            reactor.addReader(self)
        except OSError as error:
            if sock is not None:
                sock.close()
            raise UnreachableError(describe(error)) from None

    def fail(self, error: ExchangeError) -> None:
        raise NotImplementedError

    def connectionLost(self, reason: Failure) -> None:
        """The poll reactors report an ICMP error so, and all report their own end so."""
        if self.fileno() < 0:
            return
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self.fail(ExchangeError(os.strerror(code).lower()))
        elif reason.check(ConnectionDone):
            # The event was for an earlier socket with this number, closed in the same turn.
            self._reactor.addReader(self)
        else:
            self.fail(ExchangeError("shutting down"))


class UdpExchange(ConnectedSocket):
    """One query, sent as it is, which is a member of `in_flight` until it ends.

    `reply_in` takes the query and a datagram, and gives the reply if that is one.
    """

    def __init__(
        self,
        reactor: Reactor,
        address: str,
        port: int,
        query: bytes,
        timeout: float,
        in_flight: set[UdpExchange],
        reply_in: Callable[[bytes, bytes], bytes | None] = reply_in_datagram,
        source: str = "",
    ) -> None:
        super().__init__(reactor, address, port, source)
        self._query = query
        self._reply_in = reply_in
        try:
            self._socket.send(self._query)
        except OSError as error:
            self.close_socket()
            raise UnreachableError(describe(error)) from None
        self.reply: Deferred[bytes] = Deferred(self._cancel)
        self._timer = reactor.callLater(timeout, self._time_out)
        self._in_flight = in_flight
        in_flight.add(self)

    def doRead(self) -> None:
        try:
            packet = self._socket.recv(MAX_MESSAGE)
        except BlockingIOError:
            return
        except OSError as error:
            self.fail(ExchangeError(describe(error)))
            return
        if reply := self._reply_in(self._query, packet):
            self._end().callback(reply)

    def fail(self, error: ExchangeError) -> None:
        if self in self._in_flight:
            self._end().errback(error)

    def _time_out(self) -> None:
        # Timers run before sockets are read, so after a busy spell the reply may be waiting.
        self.doRead()
        self.fail(TimedOutError("timed out"))

    def _cancel(self, reply: Deferred[bytes]) -> None:
        self._end()

    def _end(self) -> Deferred[bytes]:
        self._in_flight.remove(self)
        self.close_socket()
        if self._timer.active():
            self._timer.cancel()
        reply = self.reply
        del self.reply, self._timer  # no cycle is left for the garbage collector
        return reply
