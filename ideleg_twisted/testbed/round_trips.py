"""A network on which every round trip takes the same time, whatever the machine is doing."""

from __future__ import annotations

from typing import NamedTuple

from twisted.internet.defer import Deferred
from twisted.internet.task import Clock

from ideleg_twisted.wire.exchange import Endpoint, ExchangeError, Network

ROUND_TRIP = 0.02  # seconds on `clock`; far below any of the resolver's timeouts
_REAL_TIMEOUT = 30.0  # seconds for one reply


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
            if waiting.reply.called:  # cancelled, though its query had left
                continue
            if isinstance(outcome, bytes):
                waiting.reply.callback(outcome)
            else:
                waiting.reply.errback(outcome)
        self.clock.advance(0)
        return True

    async def _exchange(self, waiting: _Waiting) -> bytes | ExchangeError:
        try:
            reply = await self._network.ask(waiting.endpoint, waiting.query, _REAL_TIMEOUT)
        except ExchangeError as error:
            return error
        self.octets += len(reply)
        return reply
