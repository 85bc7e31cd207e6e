"""Networks on which every round trip takes the same time, whatever the machine is doing."""

from __future__ import annotations

from collections.abc import Callable
from random import Random
from typing import NamedTuple

from twisted.internet.defer import Deferred
from twisted.internet.task import Clock

from ideleg_twisted.resolver.results import Resolution
from ideleg_twisted.wire import edns
from ideleg_twisted.wire.exchange import (
    ENCRYPTED,
    H3,
    HTTPS,
    QUIC,
    TCP,
    TLS,
    UDP,
    Endpoint,
    ExchangeError,
    Network,
    TimedOutError,
)
from ideleg_twisted.wire.message import read_message

ROUND_TRIP = 0.02  # seconds on `clock`; far below any of the resolver's timeouts
_REAL_TIMEOUT = 30.0  # seconds for one reply
_HANDSHAKES = {UDP: 0, TCP: 1, TLS: 2, HTTPS: 2, QUIC: 1, H3: 1}  # round trips, with TLS 1.3
_FIRST_RESEND = 1.0  # seconds, before a round trip has been measured (RFC 6298 §2.1)
_LEAST_RESEND = 0.2  # after that, as in Linux


class _Waiting(NamedTuple):
    endpoint: Endpoint
    query: bytes
    reply: Deferred[bytes]


class RoundTripNetwork:
    """Holds queries back until `step`, so that a step is one round trip on the critical path.

    The queries that a resolver has sent when it can do nothing but wait travel together. Those that
    it sends on seeing their replies wait for the next step. It must run on `clock`.
    """

    def __init__(self, network: Network, now: float) -> None:
        self.clock = Clock()
        self.clock.advance(now)
        self._network = network
        self._waiting: list[_Waiting] = []
        self.queries = 0
        self.octets = 0  # of DNS messages, both ways

    def ask(self, endpoint: Endpoint, query: bytes, timeout: float) -> Deferred[bytes]:
        reply: Deferred[bytes] = Deferred()
        self._waiting.append(_Waiting(endpoint, query, reply))
        self.queries += 1
        self.octets += len(query)
        return reply

    async def step(self) -> bool:
        """Deliver the waiting queries, then their replies. False if none was waiting."""
        self.clock.advance(0)
        batch, self._waiting = self._waiting, []
        if not batch:
            return False
        outcomes = [await self._exchange(waiting) for waiting in batch]
        self.clock.advance(ROUND_TRIP)
        for waiting, outcome in zip(batch, outcomes, strict=True):
            _settle(waiting.reply, outcome)
        self.clock.advance(0)
        return True

    async def _exchange(self, waiting: _Waiting) -> bytes | ExchangeError:
        try:
            reply = await self._network.ask(waiting.endpoint, waiting.query, _REAL_TIMEOUT)
        except ExchangeError as error:
            return error
        self.octets += len(reply)
        if waiting.endpoint.transport in ENCRYPTED:
            self.octets -= _padding_in(reply)
        return reply


def _padding_in(reply: bytes) -> int:
    padding = (read_message(reply).options or {}).get(edns.PADDING)
    return 0 if padding is None else len(edns.option(edns.PADDING, padding))


class Link(NamedTuple):
    round_trip: float = ROUND_TRIP  # seconds
    loss: float = 0.0  # the chance that a packet is lost, each way


class TimedNetwork:
    """Servers in memory, behind a link on which handshakes and lost packets take virtual time.

    `serve` gives the reply, or None if nothing gets through, or raises `ExchangeError`.
    """

    def __init__(
        self,
        serve: Callable[[Endpoint, bytes], bytes | None],
        now: float,
        link: Link,
        random: Random,
    ) -> None:
        self.clock = Clock()
        self.clock.advance(now)
        self._serve = serve
        self._random = random
        self._under_way = 0
        self.start_afresh(link)

    def start_afresh(self, link: Link) -> None:
        """Close all connections, and count from zero."""
        self._link = link
        self._connected: dict[Endpoint, float] = {}  # when each handshake ends
        self.queries = 0
        self.octets = 0  # of DNS messages, both ways

    def ask(self, endpoint: Endpoint, query: bytes, timeout: float) -> Deferred[bytes]:
        self.queries += 1
        self.octets += len(query)
        delay, outcome = self._exchange(endpoint, query)
        if outcome is None or delay > timeout:
            delay, outcome = timeout, TimedOutError("timed out")
        reply: Deferred[bytes] = Deferred()
        self._under_way += 1
        self.clock.callLater(delay, self._deliver, reply, outcome)
        return reply

    def wait_for(self, work: Deferred[Resolution]) -> tuple[Resolution | None, float]:
        """Its result and the seconds until then. What is still under way is seen to its end."""
        began = self.clock.seconds()
        ends: list[tuple[Resolution, float]] = []
        work.addCallback(lambda result: ends.append((result, self.clock.seconds())))
        while (not ends or self._under_way) and (calls := self.clock.getDelayedCalls()):
            self.clock.advance(max(min(c.getTime() for c in calls) - self.clock.seconds(), 0))
        result, ended = ends[0] if ends else (None, self.clock.seconds())
        return result, round(ended - began, 5)

    def _exchange(
        self, endpoint: Endpoint, query: bytes
    ) -> tuple[float, bytes | ExchangeError | None]:
        if endpoint.transport == UDP and self._is_lost():
            return 0, None
        try:
            reply = self._serve(endpoint, query)
        except ExchangeError as error:
            return self._link.round_trip * max(_HANDSHAKES[endpoint.transport], 1), error
        if reply is None:
            return 0, None
        self.octets += len(reply)
        if endpoint.transport == UDP:
            return self._link.round_trip, None if self._is_lost() else reply
        now = self.clock.seconds()
        resend = max(3 * self._link.round_trip, _LEAST_RESEND)
        if endpoint not in self._connected:
            resends = [_FIRST_RESEND] + [resend] * (_HANDSHAKES[endpoint.transport] - 1)
            self._connected[endpoint] = now + sum(map(self._reliable_trip, resends))
        return max(self._connected[endpoint] - now, 0) + self._reliable_trip(resend), reply

    def _reliable_trip(self, resend: float) -> float:
        seconds = self._link.round_trip
        while seconds < _REAL_TIMEOUT and (self._is_lost() or self._is_lost()):
            seconds, resend = seconds + resend, 2 * resend
        return seconds

    def _is_lost(self) -> bool:
        return self._link.loss > 0 and self._random.random() < self._link.loss

    def _deliver(self, reply: Deferred[bytes], outcome: bytes | ExchangeError) -> None:
        self._under_way -= 1
        _settle(reply, outcome)


def _settle(reply: Deferred[bytes], outcome: bytes | ExchangeError) -> None:
    if reply.called:  # cancelled, though its query had left
        return
    if isinstance(outcome, bytes):
        reply.callback(outcome)
    else:
        reply.errback(outcome)
