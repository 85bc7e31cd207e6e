"""The sockets over which we ask primaries and notify secondaries."""

from __future__ import annotations

import ipaddress
import socket
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.interfaces import IReadDescriptor
from twisted.internet.protocol import ClientFactory, connectionDone
from twisted.protocols.basic import Int16StringReceiver
from twisted.python.failure import Failure
from zope.interface import implementer

from ideleg_twisted.transport.asking.streams import connect_error
from ideleg_twisted.wire.exchange import Endpoint, ExchangeError, TimedOutError, UnreachableError
from ideleg_twisted.wire.header import MAX_MESSAGE

_T = TypeVar("_T")


class SocketPeerNetwork:
    """A `PeerNetwork`. Datagrams leave from one of `sources`, if one of them suits the peer."""

    def __init__(self, reactor: Any, sources: Sequence[str] = ()) -> None:
        self._reactor = reactor
        self._sources = sources
        self._closing: set[Deferred[None]] = set()

    def ask(self, peer: Endpoint, request: bytes, timeout: float) -> Deferred[bytes]:
        exchange = _Datagrams(self._reactor, timeout, request[:2])
        try:
            exchange.send(peer, request, source_for(peer, self._sources))
        except OSError as error:
            exchange.fail_soon(UnreachableError(error.strerror))
        return exchange.result

    def stream(
        self, peer: Endpoint, request: bytes, receive: Callable[[bytes], bool], patience: float
    ) -> Deferred[None]:
        exchange = _Stream(self._reactor, patience, request, receive)
        exchange.connector = self._reactor.connectTCP(peer.address, peer.port, exchange, None)
        self._closing.add(exchange.closed)
        exchange.closed.addCallback(lambda _: self._closing.remove(exchange.closed))
        return exchange.result

    def closed(self) -> Deferred[Any]:
        """Fires when every connection so far is closed."""
        return gatherResults(self._closing)


def source_for(peer: Endpoint, sources: Sequence[str]) -> str:
    """A secondary heeds a NOTIFY only from its primary's address, which is one that we serve on.

    Raises `OSError` if there is no route.
    """
    with _datagram_socket(peer) as probe:
        probe.connect((peer.address, peer.port))  # sends nothing
        usual = ipaddress.ip_address(probe.getsockname()[0])
    served = [ip for ip in map(ipaddress.ip_address, sources) if ip.version == usual.version]
    suitable = [ip for ip in served if ip.is_loopback == usual.is_loopback]
    if not suitable or usual in served or any(ip.is_unspecified for ip in served):
        return ""
    return str(suitable[0])


def _datagram_socket(peer: Endpoint) -> socket.socket:
    family = socket.AF_INET6 if ":" in peer.address else socket.AF_INET
    return socket.socket(family, socket.SOCK_DGRAM)


class _Exchange(Generic[_T]):
    """One result, one timer and one socket. The result never fires before it is returned."""

    def __init__(self, reactor: Any, timeout: float) -> None:
        self.result: Deferred[_T] = Deferred(lambda _: self._end())
        self.is_over = False
        self._reactor = reactor
        self._timeout = timeout
        self._timer = reactor.callLater(
            timeout, self.fail, TimedOutError(f"silent for {timeout} s")
        )

    def succeed(self, value: _T) -> None:
        if not self.is_over:
            self._end()
            self.result.callback(value)

    def fail(self, error: Exception) -> None:
        if not self.is_over:
            self._end()
            self.result.errback(error)

    def fail_soon(self, error: Exception) -> None:
        self._timer.cancel()
        self._timer = self._reactor.callLater(0, self.fail, error)

    def _end(self) -> None:
        self.is_over = True
        if self._timer.active():
            self._timer.cancel()
        self._close()

    def _close(self) -> None:
        raise NotImplementedError


@implementer(IReadDescriptor)
class _Datagrams(_Exchange[bytes]):
    """Twisted's UDP port would log a traceback for a firewall's ICMP error."""

    def __init__(self, reactor: Any, timeout: float, ident: bytes) -> None:
        super().__init__(reactor, timeout)
        self._ident = ident
        self._socket: socket.socket | None = None

    def send(self, peer: Endpoint, request: bytes, source: str) -> None:
        self._socket = _datagram_socket(peer)
        self._socket.setblocking(False)
        self._socket.bind((source, 0))
        self._socket.connect((peer.address, peer.port))
        self._socket.send(request)
        self._reactor.addReader(self)

    def fileno(self) -> int:
        return self._socket.fileno() if self._socket else -1

    def logPrefix(self) -> str:
        return "transfers"

    def doRead(self) -> None:
        try:
            datagram = self._socket.recv(MAX_MESSAGE) if self._socket else b""
        except BlockingIOError:
            return
        except OSError as error:
            self.fail(ExchangeError(error.strerror))
            return
        if datagram[:2] == self._ident:
            self.succeed(datagram)

    def connectionLost(self, reason: Failure) -> None:
        self.doRead()  # epoll reports an ICMP error as a lost connection; reading names it
        self.fail(ExchangeError("the socket was closed"))

    def _close(self) -> None:
        if self._socket:
            self._reactor.removeReader(self)
            self._socket.close()
            self._socket = None


class _Stream(_Exchange[None], ClientFactory):
    noisy = False

    def __init__(
        self, reactor: Any, patience: float, request: bytes, receive: Callable[[bytes], bool]
    ) -> None:
        super().__init__(reactor, patience)
        self.request = request
        self.connector: Any = None
        self.closed: Deferred[None] = Deferred()
        self._receive = receive

    def buildProtocol(self, addr: Any) -> _Messages:
        return _Messages(self)

    def take(self, message: bytes) -> None:
        if self.is_over:
            return
        self._timer.reset(self._timeout)
        try:
            is_last = self._receive(message)
        except Exception as error:
            self.fail(error)
        else:
            if is_last:
                self.succeed(None)

    def clientConnectionFailed(self, connector: Any, reason: Failure) -> None:
        self.closed.callback(None)
        self.fail(ExchangeError(f"cannot connect: {connect_error(reason)}"))

    def clientConnectionLost(self, connector: Any, reason: Failure = connectionDone) -> None:
        self.closed.callback(None)
        self.fail(ExchangeError("the connection closed before the reply was complete"))

    def _close(self) -> None:
        if not self.closed.called:
            self.connector.disconnect()


class _Messages(Int16StringReceiver):
    def __init__(self, stream: _Stream) -> None:
        self._stream = stream

    def connectionMade(self) -> None:
        self.sendString(self._stream.request)  # type: ignore[no-untyped-call]

    def stringReceived(self, string: bytes) -> None:
        self._stream.take(string)
