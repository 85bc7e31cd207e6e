"""Keeping one zone's trouble its own: sharing out what all zones compete for."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Generic, TypeVar

Waiter = TypeVar("Waiter")


class Share:
    """Room of which no holder may have more than `factor` times what is left for the others.

    With a factor of 1, one that never gives its part back holds half, and two a third each.
    """

    def __init__(self, room: int, factor: int = 1) -> None:
        self.free = room
        self._factor = factor
        self._held: dict[Hashable, int] = {}

    def admits(self, holder: Hashable) -> bool:
        return self._held.get(holder, 0) < self.free * self._factor

    def take(self, holder: Hashable) -> None:
        self.free -= 1
        self._held[holder] = self._held.get(holder, 0) + 1

    def give_back(self, holder: Hashable) -> None:
        self.free += 1
        if left := self._held.pop(holder) - 1:
            self._held[holder] = left


class Backlog(Generic[Waiter]):
    """The questions being resolved, each queued at the zone that it last asked."""

    def __init__(self) -> None:
        self._zones: dict[Waiter, bytes] = {}
        self._queues: dict[bytes, dict[Waiter, None]] = {}

    def add(self, waiter: Waiter, zone: bytes) -> None:
        self._zones[waiter] = zone
        self._queues.setdefault(zone, {})[waiter] = None

    def remove(self, waiter: Waiter) -> None:
        if (zone := self._zones.pop(waiter, None)) is not None:
            del self._queues[zone][waiter]
            if not self._queues[zone]:
                del self._queues[zone]

    def move(self, waiter: Waiter, zone: bytes) -> None:
        if self._zones.get(waiter, zone) != zone:
            self.remove(waiter)
            self.add(waiter, zone)

    def zone_of(self, waiter: Waiter) -> bytes:
        return self._zones[waiter]

    def longest_waiting(self) -> Waiter | None:
        return next(iter(self._zones), None)

    def count(self, zone: bytes) -> int:
        return len(self._queues.get(zone, ()))

    def to_give_way(self, zone: bytes) -> Waiter | None:
        """Who must go for a newcomer at `zone`: the first in the longest queue, if that is fair."""
        longest = max(self._queues.values(), key=len, default={})
        return next(iter(longest)) if len(longest) > self.count(zone) + 1 else None
