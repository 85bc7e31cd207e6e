"""Twisted's DNS protocol for TCP, with bounds on what a client can make it hold."""

# The methods inherited from Twisted have no annotations.
# mypy: allow-untyped-calls

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import Any

from twisted.internet.protocol import connectionDone
from twisted.names import dns
from twisted.protocols.policies import TimeoutMixin
from twisted.python.failure import Failure

from ideleg_twisted.wire.exchange import TCP
from ideleg_twisted.wire.query import read_query

IDLE_TIMEOUT = 30  # seconds in which no query is completed and no stalled output is read


class StreamProtocol(dns.DNSProtocol, TimeoutMixin):
    """While the client leaves replies unread, no more of its queries are read."""

    transport: Any

    def connectionMade(self) -> None:
        super().connectionMade()
        self._transfers: deque[Iterator[bytes]] = deque()
        self.transport.registerProducer(self, True)
        self.setTimeout(IDLE_TIMEOUT)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.setTimeout(None)
        self._transfers.clear()
        super().connectionLost(reason)

    def timeoutConnection(self) -> None:
        self.transport.abortConnection()  # a polite close would wait for the client to read

    def stringReceived(self, data: bytes) -> None:
        self.resetTimeout()
        message = dns.Message()
        try:
            message.fromStr(data)
        except (EOFError, ValueError):
            if isinstance(reply := read_query(data, TCP), bytes):
                self.sendString(reply)
            return
        message._packet = data  # type: ignore[attr-defined]
        self.controller.messageReceived(message, self)

    def send_transfer(self, messages: Iterator[bytes]) -> None:
        self._transfers.append(messages)
        self._send_more()

    def resumeProducing(self) -> None:
        self.resetTimeout()
        self.paused = False
        self._send_more()
        if not self.paused:
            super().resumeProducing()

    def stopProducing(self) -> None:
        self.paused = True

    def _send_more(self) -> None:
        while self._transfers and not self.paused:
            if (message := next(self._transfers[0], None)) is None:
                self._transfers.popleft()
            else:
                self.sendString(message)
