"""Keeping one zone in step with its primaries."""

from __future__ import annotations

import random
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from twisted.internet.defer import CancelledError, Deferred, DeferredSemaphore
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.logger import Logger
from twisted.python.failure import Failure

from ideleg_twisted.authority.transfers.incoming import PrimaryClient, serial_in
from ideleg_twisted.authority.transfers.replica import MIN_INTERVAL, Replica, Timers
from ideleg_twisted.authority.transfers.requests import Record, TransferError
from ideleg_twisted.records import names
from ideleg_twisted.records.serials import is_newer
from ideleg_twisted.wire.exchange import Endpoint, ExchangeError
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.index import Zone

MAX_PER_PRIMARY = 4  # zones being checked or transferred at once
MAX_FIRST_RETRY = 300  # seconds between attempts, while there is no SOA to say
REST = 0.2  # seconds between checks, however many NOTIFYs come
JITTER = 0.1  # timers run up to this share early, so that zones do not stay in step

log = Logger("ideleg.transfers")


class Copy(NamedTuple):
    zone: Zone
    confirmed_at: float


class CopyStore(Protocol):
    """The slow work, which is done away from the reactor. It logs its own trouble with files."""

    def build(self, origin: bytes, records: list[Record]) -> Deferred[Zone]:
        """Check and index what was transferred. Fails with `ZoneError`."""

    def save(self, copy: Copy) -> Deferred[None]:
        """Make this the saved copy. If the zone is that already, only the time is written."""

    def load(self, origin: bytes) -> Deferred[Copy | None]:
        """The saved copy, if there is a usable one."""


@dataclass(slots=True)
class Surroundings:
    """What all the secondary zones of a process share."""

    client: PrimaryClient
    store: CopyStore
    clock: IReactorTime
    statistics: Counter[str]
    confirmed: Callable[[Replica], None]  # called after each success
    turns: defaultdict[Endpoint, DeferredSemaphore] = field(
        default_factory=lambda: defaultdict(lambda: DeferredSemaphore(MAX_PER_PRIMARY))
    )


class Secondary:
    """One process leads, and is told to `refresh`. Any others `follow` what it finds.

    There is one job at a time. What is asked for meanwhile is done once, after it.
    """

    def __init__(
        self, replica: Replica, primaries: Sequence[Endpoint], around: Surroundings
    ) -> None:
        self.replica = replica
        self._primaries = primaries
        self._around = around
        self._name = names.to_text(replica.origin)
        self._job: Deferred[Any] | None = None
        self._timer: IDelayedCall | None = None
        self._is_wanted = False
        self._rest_until = 0.0
        self._first_retry = MIN_INTERVAL
        self._faults: dict[Endpoint, str] = {}  # a lasting one is logged once
        self._news: tuple[int, float] | None = None

    def refresh(self) -> None:
        """Check the primaries as soon as may be, and from then on as the SOA's timers say."""
        if self._job is not None:
            self._is_wanted = True
        else:
            self._schedule(min(REST, self._rest_until - self._around.clock.seconds()))

    def follow(self, serial: int, confirmed_at: float) -> None:
        """Serve the version that the leading process serves."""
        self._news = serial, confirmed_at
        self.refresh()

    def stop(self) -> None:
        if self._job is not None:
            self._job.cancel()
        self._cancel_timer()
        self.replica.stop()

    def _schedule(self, delay: float) -> None:
        self._cancel_timer()
        self._timer = self._around.clock.callLater(max(delay, 0), self._run)

    def _cancel_timer(self) -> None:
        if self._timer is not None and self._timer.active():
            self._timer.cancel()

    def _run(self) -> None:
        self._is_wanted = False
        work = self._catch_up(*self._news) if self._news else self._lead()
        self._job = job = Deferred[Any]()
        job.addCallback(lambda _: Deferred.fromCoroutine(work)).addBoth(self._finished)
        job.callback(None)

    def _finished(self, delay: Failure | float | None) -> None:
        self._job = None
        if isinstance(delay, Failure):
            if delay.check(CancelledError):
                return
            log.failure("Refreshing {zone} failed", delay, zone=self._name)
            delay = self._retry_interval()
        self._rest_until = self._around.clock.seconds() + REST
        if self._is_wanted:
            self._schedule(REST)
        elif delay is not None:
            self._schedule(delay * (1 - JITTER * random.random()))

    async def _lead(self) -> float | None:
        """Returns the time until the next check."""
        if (zone := await self._ask_primaries(self.replica.zone)) is None:
            return self._retry_interval()
        now = self._around.clock.seconds()
        # Saving comes first, so that a restart never goes back on what has been served.
        await self._around.store.save(Copy(zone, now))
        self._confirm(zone, now)
        return Timers.of(zone).refresh

    async def _catch_up(self, serial: int, confirmed_at: float) -> float | None:
        zone = self.replica.zone
        if zone is None or zone.serial != serial:
            copy = await self._around.store.load(self.replica.origin)
            if copy and (copy.zone.serial == serial or copy.confirmed_at > confirmed_at):
                zone = copy.zone
            else:  # the leader could not save it
                zone = await self._ask_primaries(zone)
        if zone is None:
            return self._retry_interval()
        self._confirm(zone, confirmed_at)
        return None

    def _confirm(self, zone: Zone, at: float) -> None:
        self.replica.confirm(zone, at)
        self._around.confirmed(self.replica)

    def _retry_interval(self) -> float:
        if self.replica.zone is not None:
            return Timers.of(self.replica.zone).retry
        interval = self._first_retry
        self._first_retry = min(2 * interval, MAX_FIRST_RETRY)
        return interval

    async def _ask_primaries(self, held: Zone | None) -> Zone | None:
        """The newest version that any primary has, which may be ours; None if all of them fail."""
        newest = None
        for primary in self._primaries:
            try:
                async with self._around.turns[primary]:
                    zone = await self._ask(primary, held)
            except (ExchangeError, TransferError, ZoneError) as error:
                self._report(primary, str(error))
                continue
            self._faults.pop(primary, None)
            if zone is not held:
                return zone
            newest = held
        return newest

    def _report(self, primary: Endpoint, cause: str) -> None:
        self._around.statistics["refresh_failures"] += 1
        if self._faults.get(primary) != cause:
            self._faults[primary] = cause
            log.warn(
                "Could not refresh {zone} from {peer.address} port {peer.port}: {cause}",
                zone=self._name,
                peer=primary,
                cause=cause,
            )

    async def _ask(self, primary: Endpoint, held: Zone | None) -> Zone:
        origin, around = self.replica.origin, self._around
        if held is not None:
            serial = await around.client.serial(primary, origin)
            if serial == held.serial:
                return held
            self._check_order(serial, held)
        records = await around.client.records(primary, origin)
        if held is not None:
            self._check_order(serial_in(records[0]), held)
        zone = await around.store.build(origin, records)
        around.statistics["transfers_in"] += 1
        log.info("Received {zone} with serial {serial}", zone=self._name, serial=zone.serial)
        return zone

    def _check_order(self, serial: int, held: Zone) -> None:
        """An older version is taken only when ours has expired."""
        if self.replica.is_served and not is_newer(serial, held.serial):
            raise TransferError(f"its serial {serial} is not newer than our {held.serial}")
