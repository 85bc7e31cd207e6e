"""Running an aioquic connection on the reactor."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from typing import Any

from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import QuicEvent
from twisted.internet.interfaces import IReactorTime

from ideleg_twisted.transport.reactor import Timer
from ideleg_twisted.wire.exchange import H3, QUIC

PROTOCOLS = {QUIC: "doq", H3: "h3"}
WINDOW = 1 << 17  # the flow control window that a peer starts with

# RFC 9250 §4.3
DOQ_NO_ERROR = 0
DOQ_INTERNAL_ERROR = 1
DOQ_PROTOCOL_ERROR = 2
DOQ_REQUEST_CANCELLED = 3
DOQ_EXCESSIVE_LOAD = 4

# With no handler, `logging` would print every peer's mistakes on standard error.
for _name in "quic", "http3":
    logging.getLogger(_name).addHandler(logging.NullHandler())


def open_streams(quic: QuicConnection) -> int:
    """aioquic has no public way to ask this, or the next."""
    return len(quic._streams)


def unacknowledged(quic: QuicConnection) -> int:
    """The octets of stream data that are held for the peer."""
    senders = (stream.sender for stream in quic._streams.values())
    return sum(len(sender._buffer) for sender in senders if not sender.is_finished)


class QuicDriver:
    """Hands out a connection's events, sends its datagrams and keeps its timer.

    The last event is always `ConnectionTerminated`. `produce` is called before each sending.
    """

    def __init__(
        self,
        clock: IReactorTime,
        quic: QuicConnection,
        send: Callable[[bytes, Any], None],
        handle: Callable[[QuicEvent], None],
        produce: Callable[[], None] = lambda: None,
    ) -> None:
        self._quic = quic
        self._send = send
        self._handle = handle
        self._produce = produce
        self._timer = Timer(clock, self._turn)
        self._is_done = False

    def receive(self, datagram: bytes, sender: Any) -> None:
        self._quic.receive_datagram(datagram, sender, time.monotonic())
        self.wake()

    def wake(self) -> None:
        """Act in the reactor's next turn, so that many queries share a datagram."""
        if not self._is_done:
            self._timer.within(0)

    def close(self, code: int) -> None:
        if not self._is_done:
            self._transmit()  # closing discards what has not been sent
            self._quic.close(code)
            self._finish()

    def _turn(self) -> None:
        now = time.monotonic()
        if (due := self._quic.get_timer()) is not None and due <= now:
            self._quic.handle_timer(now)
        self._hand_out_events()
        if self._is_done:
            return
        if self._quic.is_closing():
            self._finish()
            return
        self._produce()
        self._transmit()
        self._hand_out_events()  # sending issues connection IDs
        if not self._is_done and (due := self._quic.get_timer()) is not None:
            self._timer.within(max(0, due - time.monotonic()))

    def _finish(self) -> None:
        """Skip the draining period: the socket is closed, or ignores what it does not know."""
        self._is_done = True
        self._timer.cancel()
        self._transmit()
        self._quic.handle_timer(math.inf)
        self._hand_out_events()

    def _transmit(self) -> None:
        for datagram, address in self._quic.datagrams_to_send(time.monotonic()):
            self._send(datagram, address)

    def _hand_out_events(self) -> None:
        while (event := self._quic.next_event()) is not None:
            self._handle(event)
