"""Finished replies by the bytes of their query, so that a repeated question is never parsed."""

from __future__ import annotations

import struct
from collections import OrderedDict
from collections.abc import Sequence

from ideleg_twisted.wire.message import ADDRESS_SIZES

_TTL = struct.Struct("!I")
_ENTRY_OVERHEAD = 500
_ID_SIZE = 2

Key = bytes | tuple[bytes, str]  # the query less its ID; with its transport, unless that is UDP


class CachedReply:
    """`tail` is the reply less its ID, and its TTLs are right from `since` to `until`."""

    __slots__ = ("addresses", "born", "expires", "since", "tail", "ttls", "until")

    def __init__(self, reply: bytes, ttl_offsets: Sequence[int], now: float, life: float) -> None:
        self.tail = reply[_ID_SIZE:]
        self.ttls = [(at - _ID_SIZE, _TTL.unpack_from(reply, at)[0]) for at in ttl_offsets]
        self.born = self.since = now
        self.expires = now + life
        self.until = now + 1
        self.addresses = _address_run(reply, ttl_offsets)

    def rotate(self) -> None:
        """Move the first address to the end. The records differ in nothing else."""
        if self.addresses:
            tail, (start, first_end, second, end) = self.tail, self.addresses
            moved = tail[second:end] + tail[first_end:second] + tail[start:first_end]
            self.tail = tail[:start] + moved + tail[end:]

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


def _address_run(reply: bytes, ttl_offsets: Sequence[int]) -> tuple[int, int, int, int] | None:
    """In a tail that answers with several addresses: the first, the second, and the last's end."""
    for rtype, size in ADDRESS_SIZES.items():
        head = rtype.to_bytes(2)
        starts = [at + 6 - _ID_SIZE for at in ttl_offsets if reply[at - 4 : at - 2] == head]
        if len(starts) > 1:
            return starts[0], starts[0] + size, starts[1], starts[-1] + size
    return None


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
