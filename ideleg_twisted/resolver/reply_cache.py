"""Finished replies by the bytes of their query, so that a repeated question is never parsed."""

from __future__ import annotations

import struct
from collections import OrderedDict
from collections.abc import Sequence

_TTL = struct.Struct("!I")
_ENTRY_OVERHEAD = 500
_ID_SIZE = 2

Key = bytes | tuple[bytes, str]  # the query less its ID; with its transport, unless that is UDP


class CachedReply:
    """`tail` is the reply less its ID, and its TTLs are right from `since` to `until`."""

    __slots__ = ("born", "expires", "since", "tail", "ttls", "until")

    def __init__(self, reply: bytes, ttl_offsets: Sequence[int], now: float, life: float) -> None:
        self.tail = reply[_ID_SIZE:]
        self.ttls = [(at - _ID_SIZE, _TTL.unpack_from(reply, at)[0]) for at in ttl_offsets]
        self.born = self.since = now
        self.expires = now + life
        self.until = now + 1

    def count_down(self, now: float) -> bool:
        """Bring the TTLs up to date; False if the reply has run out or the clock went back."""
        if not self.since <= now < self.expires:
            return False
        # Rounded up, since the TTLs were themselves.
        age = int(now - self.born) + 1
        tail = bytearray(self.tail)
        for at, ttl in self.ttls:
            _TTL.pack_into(tail, at, ttl - age)
        self.tail = bytes(tail)
        self.since, self.until = now, min(self.born + age, self.expires)
        return True


class ReplyCache:
    """When it is full, the oldest entry goes."""

    def __init__(self, limit: int) -> None:
        self.entries: OrderedDict[Key, CachedReply] = OrderedDict()
        self._limit = limit
        self._size = 0

    def put(self, key: Key, entry: CachedReply) -> None:
        self._remove(key)
        self.entries[key] = entry
        self._size += _size_of(key, entry)
        while self._size > self._limit:
            self._remove(next(iter(self.entries)))

    def _remove(self, key: Key) -> None:
        if entry := self.entries.pop(key, None):
            self._size -= _size_of(key, entry)


def _size_of(key: Key, entry: CachedReply) -> int:
    query = key if isinstance(key, bytes) else key[0]
    return _ENTRY_OVERHEAD + len(query) + len(entry.tail) + 100 * len(entry.ttls)
