"""Keeping one zone in step with its primaries."""

from __future__ import annotations

import random
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from twisted.internet.defer import CancelledError, Deferred, DeferredLock
from twisted.internet.interfaces import IDelayedCall
from twisted.internet.task import deferLater
from twisted.logger import Logger
from twisted.python.failure import Failure

from ideleg_twisted.records import names
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.records.serials import is_newer
from ideleg_twisted.transfers.keyring import Keyring
from ideleg_twisted.transfers.requests import PeerNetwork, TransferError
from ideleg_twisted.transfers.secondary.incoming import IncomingTransfer, PrimaryClient
from ideleg_twisted.transfers.secondary.keeper import Keeper, KeeperContext
from ideleg_twisted.transfers.secondary.limiter import PATIENCE, Limit, Limiter, Permit
from ideleg_twisted.transfers.secondary.replica import MIN_INTERVAL, Replica, Timers
from ideleg_twisted.transfers.storage.saved_zone import uninterrupted
from ideleg_twisted.wire.access import packed_address
from ideleg_twisted.wire.exchange import Endpoint, ExchangeError
from ideleg_twisted.zone.content import ZoneError

# On exchanges with one primary. Those that its NOTIFYs cause are counted apart.
QUERIES = Limit(32, 64)
TRANSFERS = Limit(4, 32)
MAX_FIRST_RETRY = 300  # seconds between attempts, while there is no SOA to say
REST = 0.2  # seconds between checks, however many NOTIFYs come
JITTER = 0.1  # timers run up to this share early, so that zones do not stay in step

log = Logger("ideleg.transfers")


class Outcome(NamedTuple):
    """Of a forced transfer: the serial that is now served, or else what went wrong."""

    serial: int | None
    error: str | None = None


@dataclass(slots=True)
class SecondaryContext(KeeperContext):
    """What all the secondary zones of a process share."""

    network: PeerNetwork
    keyring: Keyring
    limiters: dict[tuple[Endpoint, Limit, bool], Limiter] = field(default_factory=dict)


@dataclass(eq=False, slots=True)
class _Primary:
    """One zone's dealings with one of its primaries."""

    endpoint: Endpoint
    checks: list[_Check] = field(default_factory=list)  # two at most
    timer: IDelayedCall | None = None
    is_due: bool = False  # for a check that the running one keeps from starting
    has_notified: bool = False
    rest_until: float = 0.0
    first_retry: float = MIN_INTERVAL
    fault: str | None = None  # a lasting one is logged once
    failed_at: float = 0.0


@dataclass(eq=False, slots=True)
class _Check:
    """Asking one primary for the serial and then, if we lack that version, for the zone."""

    primary: _Primary
    is_notified: bool
    held: int | None  # our serial when it began
    task: Deferred[Any] = field(default_factory=Deferred)
    serial: int | None = None
    is_held_up: bool = False
    is_receiving: bool = False


class Secondary:
    """Each primary is checked on a schedule of its own, so that none waits for another.

    The zone is transferred from one at a time, for as long as that one keeps pace.
    """

    def __init__(
        self, replica: Replica, primaries: Sequence[Endpoint], context: SecondaryContext
    ) -> None:
        self.replica = replica
        self._primaries = [_Primary(endpoint) for endpoint in primaries]
        self._context = context
        self._client = PrimaryClient(context.network, context.keyring, context.clock)
        self._name = names.to_text(replica.origin)
        self._transferring: _Check | None = None
        self._next_to_transfer: list[Deferred[None]] = []
        self._updating = DeferredLock()  # of the saved copy and the replica
        self._keeper = Keeper(replica, context)
        self._is_stopped = self._is_restoring = False
        self._tasks: set[Deferred[Any]] = set()  # other than checks

    @property
    def last_error(self) -> str | None:
        failing = [primary for primary in self._primaries if primary.fault]
        latest = max(failing, key=lambda primary: primary.failed_at, default=None)
        return _from(latest.endpoint, latest.fault) if latest else None

    def use_primaries(self, endpoints: Sequence[Endpoint]) -> None:
        """Those that stay keep their schedules."""
        old = {primary.endpoint: primary for primary in self._primaries}
        self._primaries = [old.get(endpoint) or _Primary(endpoint) for endpoint in endpoints]
        for primary in old.values():
            if primary not in self._primaries:
                _give_up(primary)
        for primary in self._primaries:
            if primary.endpoint not in old:
                self._schedule(primary, 0)

    def restore(self) -> None:
        """Serve the saved copy, if there is one. No primary is checked until that is known."""
        self._is_restoring = True
        self._start(self._restore()).addErrback(lambda failure: failure.trap(CancelledError))

    def retransfer(self) -> Deferred[Outcome]:
        def stopped(failure: Failure) -> Outcome:
            failure.trap(CancelledError)
            return Outcome(None, "the zone was removed, or the server is stopping")

        return self._start(self._retransfer()).addErrback(stopped)

    def refresh(self) -> None:
        """Check the primaries as soon as may be, and from then on as the SOA's timers say."""
        for primary in self._primaries:
            self._schedule(primary, 0)

    def notified(self, address: str) -> None:
        """The primary that sent a NOTIFY is asked first (RFC 1996 §3.11)."""
        for primary in self._primaries:
            is_sender = packed_address(primary.endpoint.address) == packed_address(address)
            primary.has_notified |= is_sender
            self._schedule(primary, 0 if is_sender else PATIENCE)

    def stop(self) -> Deferred[None]:
        """Fires after a last attempt to save a version that is only in memory."""
        self._is_stopped = self._keeper.is_stopped = True
        for primary in self._primaries:
            _give_up(primary)
        for task in list(self._tasks):
            task.cancel()
        return self._in_turn(self._close)

    async def _close(self) -> None:
        self.replica.stop()
        await self._keeper.save_again()
        await self._context.store.close(self.replica.origin)

    def _in_turn(
        self, update: Callable[..., Coroutine[Any, Any, None]], *arguments: Any
    ) -> Deferred[None]:
        """An update goes on if its check is cancelled, or disk and workers would fall apart."""
        return uninterrupted(self._updating.run(update, *arguments))

    def _start(self, work: Coroutine[Any, Any, Any]) -> Deferred[Any]:
        def forget(result: Any) -> Any:
            self._tasks.remove(task)
            return result

        self._tasks.add(task := Deferred.fromCoroutine(work))
        return task.addBoth(forget)

    async def _restore(self) -> None:
        try:
            await self._in_turn(self._keeper.restore)
        finally:
            self._is_restoring = False
            self.refresh()

    async def _retransfer(self) -> Outcome:
        faults = []
        for primary in self._primaries:
            try:
                endpoint, origin = primary.endpoint, self.replica.origin
                transfer = await self._client.transfer(endpoint, origin, lambda _: None)
                await self._in_turn(self._keeper.take, transfer, True)
            except (ExchangeError, TransferError, ZoneError) as error:
                self._report(primary, str(error))
                faults.append(_from(primary.endpoint, primary.fault))
            else:
                primary.fault = None
                return Outcome(transfer.serial)
        return Outcome(None, "; ".join(faults))

    # When a primary is checked.

    def _schedule(self, primary: _Primary, delay: float) -> None:
        """Have the primary checked after this delay at the latest."""
        clock = self._context.clock
        delay = max(delay, min(REST, primary.rest_until - clock.seconds()))
        if primary.timer is not None and primary.timer.active():
            if primary.timer.getTime() > clock.seconds() + delay:
                primary.timer.reset(delay)
        elif primary in self._primaries and not (self._is_stopped or self._is_restoring):
            primary.timer = clock.callLater(delay, self._begin, primary)

    def _begin(self, primary: _Primary) -> None:
        """A NOTIFY does not wait for a check that is held up, and does not end it either."""
        checks = primary.checks
        primary.is_due = bool(checks) and not (primary.has_notified and checks[-1].is_held_up)
        if primary.is_due:
            return
        if len(checks) > 1:
            checks[-1].task.cancel()
        zone = self.replica.zone
        checks.append(check := _Check(primary, primary.has_notified, zone.serial if zone else None))
        primary.has_notified = False
        check.task.addCallback(lambda _: Deferred.fromCoroutine(self._run(check)))
        check.task.addBoth(self._finished, check).callback(None)

    def _finished(self, result: Failure | bool, check: _Check) -> None:
        primary = check.primary
        primary.checks.remove(check)
        if isinstance(result, Failure) and not result.check(CancelledError):
            log.failure("Refreshing {zone} failed", result, zone=self._name)
        if self.replica.zone is None:
            interval = primary.first_retry
            primary.first_retry = min(2 * interval, MAX_FIRST_RETRY)
        else:
            refresh, retry, _ = Timers.of(self.replica.zone)
            interval = refresh if result is True else retry
            if not self._keeper.is_saved:
                interval = min(interval, retry)
        primary.rest_until = self._context.clock.seconds() + REST
        if (timer := primary.timer) and timer.active() and timer.getTime() < primary.rest_until:
            timer.reset(REST)
        self._schedule(primary, 0 if primary.is_due else interval * (1 - JITTER * random.random()))

    def _hold_up(self, check: _Check) -> None:
        check.is_held_up = True
        self._let_others_transfer(check)
        if check.primary.is_due:
            self._schedule(check.primary, 0)

    async def _permit(self, check: _Check, limit: Limit) -> Permit:
        key, limiters = (check.primary.endpoint, limit, check.is_notified), self._context.limiters
        if key not in limiters:
            limiters[key] = Limiter(self._context.clock, limit)
        check.is_held_up = False
        waiter = limiters[key].take(partial(self._hold_up, check))
        if not waiter.called and not check.is_notified:
            self._hold_up(check)
        permit = await waiter
        check.is_held_up = False
        return permit

    # One check.

    async def _run(self, check: _Check) -> bool:
        """Whether the primary did its part."""
        try:
            # With several primaries, a silent one must not be the one that is transferring.
            if check.held is not None or len(self._primaries) > 1:
                await self._ask_serial(check)
            if not await self._transfer_if_lacking(check):
                await self._in_turn(self._renew, check)
        except (ExchangeError, TransferError, ZoneError) as error:
            self._report(check.primary, str(error))
            if not self._keeper.is_saved:
                await self._in_turn(self._keeper.save_again)
            return False
        check.primary.fault = None
        return True

    async def _ask_serial(self, check: _Check) -> None:
        with await self._permit(check, QUERIES):
            serial = await self._client.serial(check.primary.endpoint, self.replica.origin)
        check.serial, check.is_held_up = serial, False
        zone = self.replica.zone
        is_older = zone is not None and is_newer(zone.serial, serial)
        if is_older and not self.replica.is_served and len(self._primaries) > 1:
            await deferLater(self._context.clock, PATIENCE)  # another may renew the expired copy

    def _lacks(self, serial: int | None, check: _Check) -> bool:
        """An older version is taken only when ours has expired. Until then it is an error."""
        if (zone := self.replica.zone) is None:
            return True
        if serial is None or serial == zone.serial:
            return False
        if is_newer(serial, zone.serial) or not self.replica.is_served:
            return True
        if zone.serial == check.held:
            raise TransferError(f"its serial {serial} is not newer than our {zone.serial}")
        return False  # another check has overtaken this one

    async def _transfer_if_lacking(self, check: _Check) -> bool:
        while self._lacks(check.serial, check):
            if self._must_wait(check):
                self._next_to_transfer.append(waiter := Deferred[None]())
                await waiter
                continue
            with await self._permit(check, TRANSFERS) as permit:
                if not self._must_wait(check) and self._lacks(check.serial, check):
                    self._transferring = check
                    try:
                        await self._transfer(check, permit)
                    finally:
                        self._let_others_transfer(check)
                    return True
        return False

    def _must_wait(self, check: _Check) -> bool:
        """For another primary's transfer, unless this one has notified us of a newer version."""
        if (other := self._transferring) is None:
            return False
        if not check.is_notified or check.serial is None or other.serial is None:
            return True
        return not is_newer(check.serial, other.serial)

    def _let_others_transfer(self, check: _Check) -> None:
        if self._transferring is check and not self._is_stopped:
            waiting, self._next_to_transfer, self._transferring = self._next_to_transfer, [], None
            for waiter in waiting:
                waiter.callback(None)

    async def _transfer(self, check: _Check, permit: Permit) -> None:
        zone = self.replica.zone
        if zone is not None and check.serial is not None and is_newer(check.serial, zone.serial):
            try:
                transfer = await self._receive(check, permit, zone.content.soa)
                if not transfer.has_no_news:
                    await self._in_turn(self._take, transfer, check)
                    return
            except (ExchangeError, TransferError, ZoneError) as error:
                self._context.statistics["incremental_failures"] += 1
                log.info(
                    "Asking for the whole of {zone}, since IXFR failed: {cause}",
                    zone=self._name,
                    cause=str(error),
                )
            else:
                raise _not_as_announced(check, transfer)
        await self._in_turn(self._take, await self._receive(check, permit, None), check)

    async def _receive(self, check: _Check, permit: Permit, held: RRset | None) -> IncomingTransfer:
        check.is_receiving = True
        permit.start_timing()
        endpoint, origin = check.primary.endpoint, self.replica.origin
        transfer = await self._client.transfer(endpoint, origin, permit.note_progress, held)
        check.is_receiving = check.is_held_up = False
        permit.stop_timing()
        return transfer

    async def _take(self, transfer: IncomingTransfer, check: _Check) -> None:
        old = self.replica.zone.serial if self.replica.zone else None
        if not self._lacks(transfer.serial, check):
            if old == check.held:
                raise _not_as_announced(check, transfer)
            return
        await self._keeper.take(transfer)
        if old is not None and not is_newer(transfer.serial, old):
            log.warn(
                "The zone {zone} goes back from serial {old}, which has expired, to {serial}",
                zone=self._name,
                old=old,
                serial=transfer.serial,
            )
        self._end_overtaken(transfer.serial)

    async def _renew(self, check: _Check) -> None:
        zone = self.replica.zone
        if zone is not None and zone.serial == check.serial and not self._is_stopped:
            await self._keeper.confirm(zone)
            self._end_overtaken(zone.serial)

    def _end_overtaken(self, serial: int) -> None:
        for check in [check for primary in self._primaries for check in primary.checks]:
            brings_more = check.serial is not None and is_newer(check.serial, serial)
            if check.is_receiving and not brings_more:
                self._report(check.primary, "its transfer was slow, and another has overtaken it")
                check.task.cancel()

    def _report(self, primary: _Primary, cause: str) -> None:
        self._context.statistics["refresh_failures"] += 1
        primary.failed_at = self._context.clock.seconds()
        if primary.fault != cause:
            primary.fault = cause
            log.warn(
                "Could not refresh {zone} from {peer.address} port {peer.port}: {cause}",
                zone=self._name,
                peer=primary.endpoint,
                cause=cause,
            )


def _not_as_announced(check: _Check, transfer: IncomingTransfer) -> TransferError:
    return TransferError(f"it announced serial {check.serial} but sent {transfer.serial}")


def _give_up(primary: _Primary) -> None:
    if primary.timer is not None and primary.timer.active():
        primary.timer.cancel()
    for check in primary.checks[::-1]:
        check.task.cancel()


def _from(primary: Endpoint, cause: str | None) -> str:
    return f"{primary.address} port {primary.port}: {cause}"
