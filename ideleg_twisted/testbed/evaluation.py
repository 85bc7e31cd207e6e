"""What each design of delegation costs, what it protects, and where it can be deployed."""

from __future__ import annotations

import enum
import math
import time
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from random import Random
from statistics import median
from typing import NamedTuple

from ideleg_twisted.resolver.resolver import Resolver
from ideleg_twisted.resolver.results import Resolution
from ideleg_twisted.resolver.settings import ResolverSettings
from ideleg_twisted.resolver.sources.built_in import sources_for
from ideleg_twisted.testbed import comparison
from ideleg_twisted.testbed.comparison import Cost, Question
from ideleg_twisted.testbed.description import Description, ZoneDescription
from ideleg_twisted.testbed.designs import DESIGNS, NS, Design, under_design
from ideleg_twisted.testbed.memory_servers import MemoryServers, Route, Tampering
from ideleg_twisted.testbed.ns_only import with_ns_records_only
from ideleg_twisted.testbed.round_trips import ROUND_TRIP, Link, TimedNetwork
from ideleg_twisted.wire.exchange import ENCRYPTED
from ideleg_twisted.wire.header import NOERROR, RECORD_HEAD
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.progress import Track, untracked

LOSSY_LOOKUPS = 100  # at least, for each median and percentile
_PERFECT = Link()


class Outcome(enum.StrEnum):
    """What became of the client's question, from best to worst."""

    UNHARMED = "unharmed"  # answered, and encrypted
    FAILED_SAFELY = "failed safely"
    SENT_IN_CLEAR = "sent in clear"
    DIVERTED = "diverted"


class Service(enum.StrEnum):
    """How a zone is reached where some software is old, from best to worst."""

    ENCRYPTED = "encrypted"
    IN_CLEAR = "in clear"
    FAILS = "fails"


class Rollout(enum.StrEnum):
    LEGACY_RESOLVER = "legacy resolver"
    LEGACY_PARENT = "legacy parent"
    MIXED_PARENT = "mixed parent"


class Wait(NamedTuple):
    """In milliseconds. A lookup that fails counts with the time that it took to fail."""

    median: float
    percentile_95: float
    lookups: int
    failures: int


class _Lookup(NamedTuple):
    resolution: Resolution | None
    cost: Cost
    seconds: float
    route: Route

    @property
    def has_failed(self) -> bool:
        return self.resolution is None or self.resolution.rcode != NOERROR

    @property
    def was_in_clear(self) -> bool:
        return any(endpoint.transport not in ENCRYPTED for endpoint in self.route.asked)


@dataclass(frozen=True)
class Findings:
    """For one zone; or for several the mean cost, the largest size and the worst outcome."""

    cold: Cost
    warm: Cost
    largest_referral: int
    parent_size: int  # of its records in wire format, uncompressed
    transports: tuple[str, ...]  # that carried the client's question
    protection: dict[Tampering, Outcome]
    deployability: dict[Rollout, Service]
    timed: tuple[list[tuple[float, bool]], ...]  # cold and warm: the seconds, and if it failed

    @property
    def waits(self) -> list[Wait]:
        """Cold and warm, if a link was given."""
        return [_wait(lookups) for lookups in self.timed if lookups]


class DesignRow(NamedTuple):
    design: Design
    signed: bool
    overall: Findings
    zones: dict[bytes, Findings]


def evaluate(
    description: Description, link: Link | None = None, track: Track = untracked
) -> list[DesignRow]:
    """Measure every design, and with `link` the waits as well. Raises `TestbedError`."""
    plain = with_ns_records_only(description)
    leaves = comparison.measured_zones(plain)
    runs = math.ceil(LOSSY_LOOKUPS / len(leaves)) if link and link.loss else 1
    rows = []
    for signed, design in track(list(product((True, False), DESIGNS)), "Measuring"):
        variant = under_design(description, design)
        zones = {name: comparison.zone_variant(z, signed) for name, z in variant.zones.items()}
        servers = MemoryServers(replace(variant, zones=zones), design)
        found = {}
        for index, leaf in enumerate(leaves):
            trial = _Trial(servers, zones[leaf.origin], comparison.warm_up(plain, leaf))
            found[leaf.origin] = trial.findings(link, range(index * runs, (index + 1) * runs))
        rows.append(DesignRow(design, signed, _overall(list(found.values())), found))
    return rows


class _Trial:
    """Lookups of one leaf's sample, each by a new resolver."""

    def __init__(
        self, servers: MemoryServers, leaf: ZoneDescription, warm_up: Sequence[Question]
    ) -> None:
        self._servers = servers
        self._leaf = leaf
        self._parent = servers.description.parent_of(leaf)
        self._warm_up = warm_up

    def findings(self, link: Link | None, seeds: range) -> Findings:
        cold, warm = self._look_up(), self._look_up(warm=True)
        for lookup in cold, warm:
            comparison.check(lookup.resolution, self._leaf.sample[0], self._is_signed)
        timed = [
            [self._look_up(warm=is_warm, link=link, seed=seed) for seed in seeds] if link else []
            for is_warm in (False, True)
        ]
        return Findings(
            cold.cost,
            warm.cost,
            cold.route.largest_referral,
            _size(self._servers.hierarchy.zones[self._parent.origin]),
            tuple(sorted({endpoint.transport for endpoint in cold.route.asked})),
            {how: _outcome(self._look_up(tampering=how)) for how in Tampering},
            self._deployability(),
            tuple([(each.seconds, each.has_failed) for each in lookups] for lookups in timed),
        )

    @property
    def _is_signed(self) -> bool:
        return self._servers.hierarchy.anchor is not None

    def _deployability(self) -> dict[Rollout, Service]:
        """A mix is taken both ways round, so that the resolver's first choice favours neither."""
        parents = list(dict.fromkeys(self._parent.hosts.values()))
        mixes = [_service(self._look_up(legacy=parents[start::2])) for start in (0, 1)]
        return {
            Rollout.LEGACY_RESOLVER: _service(self._look_up(resolver_design=NS)),
            Rollout.LEGACY_PARENT: _service(self._look_up(legacy=parents)),
            Rollout.MIXED_PARENT: max(mixes, key=list(Service).index),
        }

    def _look_up(
        self,
        *,
        warm: bool = False,
        link: Link = _PERFECT,
        seed: int = 0,
        tampering: Tampering | None = None,
        legacy: Collection[str] = (),
        resolver_design: Design | None = None,
    ) -> _Lookup:
        hierarchy, design = self._servers.hierarchy, resolver_design or self._servers.design
        settings = ResolverSettings(
            root_hints=hierarchy.hints,
            trust_anchors=[hierarchy.anchor] if hierarchy.anchor else [],
            dnssec=self._is_signed,
            ideleg=design.is_ideleg,
            chain=design.chain,
        )
        route = Route(self._servers, self._leaf, tampering, legacy)
        network = TimedNetwork(route, int(time.time()), Link(link.round_trip), Random(seed))
        resolver = Resolver(settings, sources_for(settings), network, network.clock, Random(seed))
        try:
            for question in self._warm_up if warm else ():
                network.wait_for(resolver.resolve(*question))
            network.start_afresh(link)
            earlier = Counter(resolver.statistics.queries)
            work = resolver.resolve(*self._leaf.sample)
            resolution, seconds = network.wait_for(work)
        finally:
            resolver.stop()
        purposes = {why: float(n) for why, n in (resolver.statistics.queries - earlier).items()}
        cost = Cost(network.queries, round(seconds / ROUND_TRIP, 2), network.octets, purposes)
        return _Lookup(resolution, cost, seconds, route)


def _outcome(lookup: _Lookup) -> Outcome:
    if any(endpoint.address == lookup.route.impostor for endpoint in lookup.route.asked):
        return Outcome.DIVERTED
    if lookup.was_in_clear:
        return Outcome.SENT_IN_CLEAR
    return Outcome.FAILED_SAFELY if lookup.has_failed else Outcome.UNHARMED


def _service(lookup: _Lookup) -> Service:
    if lookup.has_failed:
        return Service.FAILS
    return Service.IN_CLEAR if lookup.was_in_clear else Service.ENCRYPTED


def _size(content: ZoneContent) -> int:
    return sum(
        len(rrset.name) + RECORD_HEAD.size + len(rdata)
        for rrset in content.rrsets()
        for rdata in (*rrset.rdatas, *rrset.signatures)
    )


def _wait(lookups: Iterable[tuple[float, bool]]) -> Wait:
    seconds, failed = zip(*sorted(lookups), strict=True)
    percentile = seconds[math.ceil(len(seconds) * 95 / 100) - 1]  # by nearest rank
    middle = median(seconds)
    return Wait(round(1000 * middle, 1), round(1000 * percentile, 1), len(seconds), sum(failed))


def _overall(zones: Sequence[Findings]) -> Findings:
    return Findings(
        comparison.mean([zone.cold for zone in zones]),
        comparison.mean([zone.warm for zone in zones]),
        max(zone.largest_referral for zone in zones),
        max(zone.parent_size for zone in zones),
        tuple(sorted({transport for zone in zones for transport in zone.transports})),
        {
            how: max((zone.protection[how] for zone in zones), key=list(Outcome).index)
            for how in Tampering
        },
        {
            stage: max((zone.deployability[stage] for zone in zones), key=list(Service).index)
            for stage in Rollout
        },
        tuple([each for zone in zones for each in zone.timed[warm]] for warm in (0, 1)),
    )
