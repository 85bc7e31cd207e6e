"""All that one resolver knows and holds, shared by its lookups."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from random import Random
from typing import Any, NamedTuple

from twisted.internet.interfaces import IReactorTime

from ideleg_twisted.records import names
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.resolver.anchors import Anchors, Trust
from ideleg_twisted.resolver.cache import AnswerCache, FailureCache
from ideleg_twisted.resolver.cuts import Cut
from ideleg_twisted.resolver.events import Statistics
from ideleg_twisted.resolver.health import ServerHealth
from ideleg_twisted.resolver.root import ROOT_ANCHOR
from ideleg_twisted.resolver.settings import ResolverSettings
from ideleg_twisted.resolver.shares import Backlog
from ideleg_twisted.resolver.steady_time import SteadyTime
from ideleg_twisted.resolver.tables import ExpiringTable
from ideleg_twisted.resolver.upstream import Upstream
from ideleg_twisted.wire.exchange import Network

_RECENT_ENTRIES = 4096  # for the tables that only bridge a moment


class CutEvidence(NamedTuple):
    """The DS or NSEC(3) records of a referral, not yet validated."""

    zone: bytes
    records: tuple[RRset, ...]
    received: float


class Presence(NamedTuple):
    """Whether a zone has the `_deleg` label (draft §5.2)."""

    is_present: bool
    is_validated: bool
    expires: float


class State:
    def __init__(
        self, settings: ResolverSettings, network: Network, clock: IReactorTime, random: Random
    ) -> None:
        self.settings = settings
        self.limits = settings.limits
        self.clock = clock
        self.time = SteadyTime(clock.seconds)
        self.now = self.time.now
        self.random = random
        self.statistics = Statistics()
        self.lookup_ids = itertools.count(1)
        self.is_stopped = False
        self.sleepers: set[Callable[[], None]] = set()  # each ends one wait early

        size, now = self.limits.table_entries, self.now
        self.health = ServerHealth(size, now)
        self.upstream = Upstream(network, self.health, now, self.limits)
        self.backlog = Backlog[Any]()

        anchors = [ROOT_ANCHOR] if settings.trust_anchors is None else settings.trust_anchors
        self.anchors = Anchors(anchors if settings.dnssec else (), settings.insecure)
        self.has_validated_root = False

        self.answers = AnswerCache(settings.cache_size, {*settings.stubs, *self.anchors.zones})
        self.failures = FailureCache(self.limits, now)
        self.cuts = ExpiringTable[bytes, Cut](size, now)
        # The glue of each zone's own name servers, whichever source its delegation is from.
        self.glue = ExpiringTable[bytes, dict[str, list[str]]](size, now)
        # Names that a zone's servers answered for without a referral, each with the apex that
        # their reply showed: empty if it showed none.
        self.non_cuts = ExpiringTable[tuple[bytes, bytes], bytes](size, now)

        self.trust = ExpiringTable[bytes, Trust](size, now)
        self.evidence = ExpiringTable[bytes, CutEvidence](min(size, _RECENT_ENTRIES), now)
        self.verified = ExpiringTable[bytes, bool](min(size, _RECENT_ENTRIES), now)

        self.support = ExpiringTable[str, bool](size, now)  # by server address (draft §4.1)
        self.presence = ExpiringTable[bytes, Presence](size, now)
        self.deleg_unanswered = ExpiringTable[bytes, bool](size, now)

    def known_zone(self, name: bytes) -> bytes:
        """The closest zone around a name that is a stub or has a cached delegation."""
        for zone in names.ancestors(name):
            if zone in self.settings.stubs or self.cuts.get(zone):
                return zone
        return names.ROOT

    def keep(self, cut: Cut) -> None:
        self.cuts.put(cut.zone, cut, cut.expires, cut.weight)

    def stop(self) -> None:
        self.is_stopped = True
        self.upstream.stop()
        while self.sleepers:
            self.sleepers.pop()()
