"""Passing secondary zones from the worker that transfers them to the other processes.

The main process keeps the latest of each, so what a new worker serves does not hang on the disk.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from twisted.internet.defer import DeferredLock, maybeDeferred

from ideleg_twisted.transfers.secondary.replica import Replica
from ideleg_twisted.transfers.storage.saved_zone import Copy
from ideleg_twisted.zone.background import in_background
from ideleg_twisted.zone.index import Zone
from ideleg_twisted.zone.packing import pack_zone, unpack_zone


class Piece(NamedTuple):
    """Part of a new version, which the next `Confirmation` completes."""

    is_first: bool
    data: bytes


class Confirmation(NamedTuple):
    """A primary had the latest version of the zone at this time."""

    origin: bytes
    at: float
    is_new: bool


class SharedCopies:
    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        # For workers to start from. The main process has no reason to unpack a zone.
        self._kept: dict[bytes, tuple[Zone | list[bytes], float]] = {}
        self._pieces: list[bytes] = []
        self._following: defaultdict[bytes, DeferredLock] = defaultdict(DeferredLock)

    def keep(self, copy: Copy) -> None:
        self._kept[copy.zone.origin] = copy

    def share(self) -> None:
        for version, _ in self._kept.values():
            if isinstance(version, Zone):
                version.share()

    def forget(self, origin: bytes) -> None:
        self._kept.pop(origin, None)
        self._following.pop(origin, None)

    def take(self, origin: bytes) -> Copy | None:
        """Blocks, so it is for start-up."""
        if origin not in self._kept:
            return None
        version, at = self._kept.pop(origin)
        return Copy(version if isinstance(version, Zone) else unpack_zone(origin, version), at)

    async def send(self, copy: Copy, is_new: bool, broadcast: Callable[[Any], Any]) -> None:
        """In the leader. Returns when the main process has the copy."""
        if is_new:
            pieces = await in_background(self._reactor, pack_zone, copy.zone.content)
            # No pause from here to the confirmation, so the pieces of two zones never mix.
            for index, data in enumerate(pieces):
                broadcast(Piece(not index, data))
        await maybeDeferred(broadcast, Confirmation(copy.zone.origin, copy.confirmed_at, is_new))

    def add(self, piece: Piece) -> None:
        if piece.is_first:  # a leader may have died halfway through another zone
            self._pieces = []
        self._pieces.append(piece.data)

    def note(self, message: Confirmation) -> None:
        """In the main process."""
        if message.is_new:
            self._kept[message.origin] = self._take_pieces(), message.at
        elif message.origin in self._kept:
            self._kept[message.origin] = self._kept[message.origin][0], message.at

    async def follow(self, message: Confirmation, replica: Replica) -> None:
        """In a worker that does not lead."""
        pieces = self._take_pieces() if message.is_new else None
        async with self._following[message.origin]:
            zone = replica.zone
            if pieces is not None:
                zone = await in_background(self._reactor, unpack_zone, message.origin, pieces)
            if zone is not None:
                replica.confirm(zone, message.at)

    def _take_pieces(self) -> list[bytes]:
        pieces, self._pieces = self._pieces, []
        return pieces
