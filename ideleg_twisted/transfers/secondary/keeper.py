"""Taking new versions of one zone: each is checked, then saved, and only then served."""

from __future__ import annotations

from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from ideleg_twisted.records import names
from ideleg_twisted.transfers.increments import MAX_IN_PLACE, NO_CHANGE, octets_of
from ideleg_twisted.transfers.requests import TransferError
from ideleg_twisted.transfers.secondary import incoming
from ideleg_twisted.transfers.secondary.incoming import IncomingTransfer
from ideleg_twisted.transfers.secondary.replica import Replica
from ideleg_twisted.transfers.secondary.store import DirectoryStore, logging_warnings
from ideleg_twisted.transfers.secondary.updates import build_content, change_or_zone, condense
from ideleg_twisted.transfers.storage.saved_zone import Copy
from ideleg_twisted.zone.changes import Change
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.index import Zone

log = Logger("ideleg.transfers")


@dataclass(slots=True)
class KeeperContext:
    store: DirectoryStore
    clock: IReactorTime
    statistics: Counter[str]
    in_background: Callable[..., Awaitable[Any]]  # calls a function with its arguments
    # Has the replica take a confirmed copy, with a change that is still to be applied to it.
    serve: Callable[[Replica, Copy, Change], Awaitable[None]]


class Keeper:
    """Its calls must take turns, and none may be cancelled halfway."""

    def __init__(self, replica: Replica, context: KeeperContext) -> None:
        self.is_saved = replica.zone is None or context.store.holds(replica.zone)
        self.is_stopped = False
        self._replica = replica
        self._context = context
        self._growth = 0, 0  # in records and octets, since the last full transfer

    async def restore(self) -> None:
        copy = await self._context.store.load_later(self._replica.origin)
        if copy and not self.is_stopped:
            await self._context.serve(self._replica, copy, NO_CHANGE)

    async def take(self, transfer: IncomingTransfer, rewrites: bool = False) -> None:
        """Raises `TransferError` or `ZoneError`, and then nothing has changed."""
        context, origin, held = self._context, self._replica.origin, self._replica.zone
        if held and transfer.differences and transfer.count <= MAX_IN_PLACE:
            update = _update(origin, held.content, transfer)
        else:
            update = await context.in_background(
                _update, origin, held and held.snapshot(), transfer
            )
        if self.is_stopped:
            return
        zone, change = (update, NO_CHANGE) if isinstance(update, Zone) else (held, update)
        assert zone is not None
        self._growth = self._growth_after(change) if transfer.differences else (0, 0)
        context.statistics["transfers_in"] += 1
        context.statistics["incremental_in"] += bool(transfer.differences)
        log.info(
            "Received {what}{zone} with serial {serial}",
            what="the changes to " if transfer.differences else "",
            zone=names.to_text(origin),
            serial=transfer.serial,
        )
        self.is_saved &= not rewrites
        await self.confirm(zone, change)

    async def confirm(self, zone: Zone, change: Change = NO_CHANGE) -> None:
        copy = Copy(zone, self._context.clock.seconds())
        await self._save(
            copy, change
        )  # first, so that a restart never goes back on what was served
        await self._context.serve(self._replica, copy, change)

    async def save_again(self) -> None:
        if not self.is_saved and (zone := self._replica.zone) is not None:
            await self._save(Copy(zone, self._replica.confirmed_at), NO_CHANGE)

    async def _save(self, copy: Copy, change: Change) -> None:
        is_whole = not self.is_saved or copy.zone is not self._replica.zone
        self.is_saved = await self._context.store.save(copy, change, is_whole)
        self._context.statistics["save_failures"] += not self.is_saved

    def _growth_after(self, change: Change) -> tuple[int, int]:
        """Or a primary could pass the limits on a zone step by step."""
        records = self._growth[0] + len(change.added) - len(change.removed)
        octets = self._growth[1] + octets_of(change.added) - octets_of(change.removed)
        if records > incoming.MAX_RECORDS or octets > incoming.MAX_OCTETS:
            raise TransferError("the zone has grown by more than a transfer may hold")
        return records, octets


def _update(origin: bytes, held: ZoneContent | None, transfer: IncomingTransfer) -> Change | Zone:
    with logging_warnings("transfer", origin) as warn:
        if held is not None and transfer.differences:
            return condense(held, transfer.differences, warn)
        return change_or_zone(held, build_content(origin, transfer.records, warn))
