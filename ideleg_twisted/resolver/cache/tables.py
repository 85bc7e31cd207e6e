"""A dictionary whose entries expire, and whose size is limited."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class ExpiringTable(Generic[Key, Value]):
    """When it is full, the entry that was used least recently goes.

    An entry whose size the network decides has a weight, and counts as that many.
    """

    def __init__(self, limit: int, now: Callable[[], float]) -> None:
        self._room = limit
        self._now = now
        self._entries: OrderedDict[Key, tuple[float, Value, int]] = OrderedDict()

    def get(self, key: Key) -> Value | None:
        if (entry := self._entries.get(key)) is None:
            return None
        if entry[0] <= self._now():
            self.discard(key)
            return None
        self._entries.move_to_end(key)
        return entry[1]

    def expiry(self, key: Key) -> float:
        """When an entry ends; 0 if there is none."""
        return self._entries[key][0] if key in self._entries else 0.0

    def put(self, key: Key, value: Value, expires: float, weight: int = 1) -> None:
        if key in self._entries:
            self.discard(key)
        self._entries[key] = expires, value, weight
        self._room -= weight
        while self._room < 0:
            self._room += self._entries.popitem(last=False)[1][2]

    def discard(self, key: Key) -> None:
        if entry := self._entries.pop(key, None):
            self._room += entry[2]

    def discard_if(self, is_unwanted: Callable[[Key], bool]) -> None:
        for key in list(filter(is_unwanted, self._entries)):
            self.discard(key)

    def count_live(self) -> int:
        now = self._now()
        return sum(entry[0] > now for entry in self._entries.values())

    def __len__(self) -> int:
        return len(self._entries)
