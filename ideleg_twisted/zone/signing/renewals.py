"""When each name of a zone is to be signed again."""

from __future__ import annotations

import heapq
import itertools
from zlib import crc32

from ideleg_twisted.records.serials import distance
from ideleg_twisted.zone.content import Node

_TICKS = 4096  # in a lifetime
_EARLIEST = _TICKS * 5 // 8  # before the expiration
_SPREAD = _TICKS // 4


class Renewals:
    """A signature is due when between 5/8 and 3/8 of its lifetime is left, by a hash of its owner.

    As that follows from the signature alone, it survives a restart, and all that is kept here is
    one reference to each signed name.
    """

    def __init__(self, lifetime: int) -> None:
        self._lifetime = lifetime
        self._names: dict[int, list[bytes]] = {}  # by tick
        self._ticks: list[int] = []  # the same, as a heap

    def is_due(self, name: bytes, signature: bytes, now: int) -> bool:
        return self._time_of(self._tick_for(name, signature, now)) <= now

    def move(self, name: bytes, old: Node, new: Node, now: int) -> None:
        """Note that a name's records are replaced."""
        before, after = self._first_tick(name, old, now), self._first_tick(name, new, now)
        if before == after:
            return
        if before is not None:
            self._names[before].remove(name)
        if after is not None:
            if after not in self._names:
                heapq.heappush(self._ticks, after)
            self._names.setdefault(after, []).append(name)
        while self._ticks and not self._names[self._ticks[0]]:
            del self._names[heapq.heappop(self._ticks)]

    @property
    def next_due(self) -> int:
        return self._time_of(self._ticks[0])

    def due(self, now: int, limit: int) -> list[bytes]:
        """The most urgent names."""
        ticks = itertools.takewhile(lambda tick: self._time_of(tick) <= now, sorted(self._ticks))
        return list(itertools.islice((name for t in ticks for name in self._names[t]), limit))

    def all_names(self) -> list[bytes]:
        return list(itertools.chain.from_iterable(self._names.values()))

    def _first_tick(self, name: bytes, node: Node, now: int) -> int | None:
        signatures = (signature for rrset in node for signature in rrset.signatures)
        return min((self._tick_for(name, each, now) for each in signatures), default=None)

    def _tick_for(self, name: bytes, signature: bytes, now: int) -> int:
        expiration = now + distance(now, int.from_bytes(signature[8:12]))
        earliest = expiration * _TICKS // self._lifetime - _EARLIEST
        return earliest + (crc32(name) - earliest) % _SPREAD

    def _time_of(self, tick: int) -> int:
        return tick * self._lifetime // _TICKS
