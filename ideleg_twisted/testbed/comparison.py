"""What a lookup costs at each stage of IDELEG's deployment, measured with the real resolver."""

from __future__ import annotations

import enum
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from statistics import fmean
from typing import Any

from ideleg_twisted.records import names, types
from ideleg_twisted.resolver.resolver import Resolver
from ideleg_twisted.resolver.results import Resolution, Security
from ideleg_twisted.resolver.settings import ResolverSettings
from ideleg_twisted.resolver.sources.built_in import PURPOSES, sources_for
from ideleg_twisted.testbed.description import (
    Description,
    ServerDescription,
    Signing,
    TestbedError,
    ZoneDescription,
)
from ideleg_twisted.testbed.designs import NS, RIVALS
from ideleg_twisted.testbed.ns_only import with_ns_records_only
from ideleg_twisted.testbed.round_trips import RoundTripNetwork
from ideleg_twisted.testbed.running import Testbed
from ideleg_twisted.wire.exchange import Network
from ideleg_twisted.wire.header import NOERROR, rcode_to_text
from ideleg_twisted.zone.progress import Track, untracked

MAX_MEASURED_ZONES = 12  # each is looked up once for every other, to warm the cache

Question = tuple[bytes, int]


class MeasurementError(TestbedError):
    """A lookup went wrong, so its cost would mean nothing."""


class Deployment(enum.StrEnum):
    LEGACY = "legacy DNS"  # nothing knows of IDELEG
    NO_SUPPORT = "no support"
    MIXED_SUPPORT = "mixed support"
    FULL_SUPPORT = "full support"
    NO_RECORDS = "no records"  # full support, but NS records only


@dataclass(frozen=True)
class Cost:
    """Of one lookup, or the mean of several."""

    queries: float
    round_trips: float
    octets: float
    purposes: dict[str, float]  # the queries, by why they were sent


@dataclass(frozen=True)
class Row:
    signed: bool
    deployment: Deployment
    parallel: bool
    cold: Cost  # with an empty cache
    warm: Cost  # with the parent and the other leaf zones cached
    zones: dict[bytes, tuple[Cost, Cost]]  # cold and warm, for each leaf


def measured_zones(description: Description) -> list[ZoneDescription]:
    return description.leaves()[:MAX_MEASURED_ZONES]


async def compare(reactor: Any, description: Description, track: Track = untracked) -> list[Row]:
    """Measure every case. Raises `TestbedError`."""
    rows = []
    # The same for every row, or their warm figures could not be compared.
    warm_ups = {zone.origin: warm_up(description, zone) for zone in measured_zones(description)}
    for signed, deployment in track(list(product((True, False), Deployment)), "Measuring"):
        # By whether the resolver asks in parallel, and by zone.
        costs: dict[bool, dict[bytes, list[tuple[Cost, Cost]]]] = {}
        for variant in _variants(description, deployment, signed):
            for parallel, origin, cold, warm in await _run(reactor, variant, deployment, warm_ups):
                costs.setdefault(parallel, {}).setdefault(origin, []).append((cold, warm))
        for parallel, by_zone in costs.items():
            zones = {origin: _means(pairs) for origin, pairs in by_zone.items()}
            rows.append(Row(signed, deployment, parallel, *_means([*zones.values()]), zones))
    return rows


def _means(pairs: Sequence[tuple[Cost, Cost]]) -> tuple[Cost, Cost]:
    colds, warms = zip(*pairs, strict=True)
    return mean(colds), mean(warms)


def _variants(description: Description, deployment: Deployment, signed: bool) -> list[Description]:
    """Mixed support is every second server, taken both ways round so that neither is favoured."""
    if deployment in (Deployment.LEGACY, Deployment.NO_RECORDS):
        description = with_ns_records_only(description)
    zones = {origin: zone_variant(zone, signed) for origin, zone in description.zones.items()}
    patterns = {
        Deployment.LEGACY: [(False, False)],
        Deployment.NO_SUPPORT: [(False, False)],
        Deployment.MIXED_SUPPORT: [(True, False), (False, True)],
    }
    return [
        Description(
            {
                name: _server_variant(server, ideleg=pattern[index % 2])
                for index, (name, server) in enumerate(description.servers.items())
            },
            zones,
        )
        for pattern in patterns.get(deployment, [(True, True)])
    ]


def _server_variant(server: ServerDescription, ideleg: bool) -> ServerDescription:
    """A stock program plays the server wherever that is a legacy one."""
    return replace(server, ideleg=ideleg, fault=None, software=None if ideleg else server.software)


def zone_variant(zone: ZoneDescription, signed: bool) -> ZoneDescription:
    signing = Signing.NSEC if zone.signing is Signing.NONE else zone.signing
    return replace(zone, signing=signing if signed else Signing.NONE, fault=None)


async def _run(
    reactor: Any,
    variant: Description,
    deployment: Deployment,
    warm_ups: dict[bytes, list[Question]],
) -> list[tuple[bool, bytes, Cost, Cost]]:
    """For each lookup: whether it was parallel, the zone, and the cost cold and warm."""
    is_legacy = deployment is Deployment.LEGACY
    testbed = Testbed(reactor, variant)
    testbed.start()
    try:
        network, costs = testbed.network(), []
        for parallel, zone in product(
            [False] if is_legacy else [False, True], measured_zones(variant)
        ):
            # A zone that another design delegates is not charged for IDELEG's queries.
            design = NS if is_legacy else RIVALS.get(zone.delegation)
            changes = {"ideleg": False, "chain": design.chain} if design else {}
            settings, now = testbed.settings(parallel=parallel, **changes), reactor.seconds()
            cold = await measure(settings, network, now, [zone.sample])
            warm = await measure(settings, network, now, [*warm_ups[zone.origin], zone.sample])
            costs.append((parallel, zone.origin, cold, warm))
        return costs
    finally:
        await testbed.stop()


def warm_up(description: Description, zone: ZoneDescription) -> list[Question]:
    """The parent and the other leaves, less any whose lookup would leave `zone` no longer new."""
    parent = description.parent_of(zone)
    others = [(parent, (parent.origin, types.SOA))]
    others += [(other, other.sample) for other in measured_zones(description)]
    return [asked for other, asked in others if zone.origin not in _visited(description, other)]


def _visited(description: Description, start: ZoneDescription) -> set[bytes]:
    """The zones whose servers a lookup in `start` may ask."""
    found: set[bytes] = set()
    waiting = [start]
    while waiting:
        if (zone := waiting.pop()).origin in found:
            continue
        found.add(zone.origin)
        if zone.origin == names.ROOT:
            continue
        needed = [names.parent(zone.origin), zone.target or zone.origin]
        # A host inside the zone comes with glue.
        needed += [host for host in zone.hosts if not names.is_subdomain(host, zone.origin)]
        waiting += map(description.zone_holding, needed)
    return found


async def measure(
    settings: ResolverSettings, sockets: Network, now: float, questions: list[Question]
) -> Cost:
    """The cost of the last of `questions` to a new resolver that is asked them in turn."""
    network = RoundTripNetwork(sockets, now)
    resolver = Resolver(settings, sources_for(settings), network, network.clock, random.Random(0))
    try:
        for name, rtype in questions:
            resolution, cost = await _look_up(resolver, network, name, rtype)
            check(resolution, name, settings.dnssec)
    finally:
        resolver.stop()
    return cost


async def _look_up(
    resolver: Resolver, network: RoundTripNetwork, name: bytes, rtype: int
) -> tuple[Resolution | None, Cost]:
    queries, octets = network.queries, network.octets
    earlier = Counter(resolver.statistics.queries)
    results: list[Resolution] = []
    resolver.resolve(name, rtype).addCallback(results.append)
    round_trips = 0
    while not results and await network.step():
        round_trips += 1
    # What is still under way costs queries, though the client no longer waits for it.
    while await network.step():
        pass
    purposes = {why: float(n) for why, n in (resolver.statistics.queries - earlier).items()}
    cost = Cost(network.queries - queries, round_trips, network.octets - octets, purposes)
    return (results[0] if results else None), cost


def check(resolution: Resolution | None, name: bytes, signed: bool) -> None:
    if resolution is None:
        cause = "the lookup did not end"
    elif resolution.rcode != NOERROR:
        cause = resolution.error.text if resolution.error else rcode_to_text(resolution.rcode)
    elif signed and resolution.security is not Security.SECURE:
        cause = f"the answer is {resolution.security.value}"
    else:
        return
    raise MeasurementError(f"cannot measure {names.to_text(name)}: {cause}")


def mean(costs: Sequence[Cost]) -> Cost:
    return Cost(
        fmean(cost.queries for cost in costs),
        fmean(cost.round_trips for cost in costs),
        fmean(cost.octets for cost in costs),
        {why: fmean(cost.purposes.get(why, 0) for cost in costs) for why in PURPOSES},
    )
