"""What the resolver can tell an operator about a cached delegation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import address_to_text
from ideleg_twisted.resolver.answers import Kind
from ideleg_twisted.resolver.cache.answers import AnswerCache
from ideleg_twisted.resolver.cuts import Cut
from ideleg_twisted.resolver.interfaces import Resources
from ideleg_twisted.resolver.results import Security
from ideleg_twisted.resolver.servers.health import ServerHealth
from ideleg_twisted.wire.exchange import Endpoint


class ServerReport(NamedTuple):
    name: str
    endpoint: Endpoint | None  # None while it has no known address
    health: str  # "up", "down", "lame" or "unknown"
    round_trip: float | None = None  # seconds


class DelegationReport(NamedTuple):
    zone: bytes
    source: str
    ttl: int | None  # None for a forward
    is_secure: bool  # whether DNSSEC vouches for the servers
    security: Security  # of the zone's data
    servers: list[ServerReport]
    reserves: int  # branches that have yet to be followed


def servers_of(
    cut: Cut, resources: Resources, answers: AnswerCache, health: ServerHealth
) -> Iterator[ServerReport]:
    """In order of rank. A server that came without addresses has those in the cache."""
    for endpoint in cut.endpoints if cut.forward_flags else ():
        yield ServerReport("forwarder", endpoint, *health.report(endpoint, cut.zone))
    for rank, server in sorted(cut.servers, key=lambda ranked: ranked[0]):
        addresses = list(server.addresses)
        for rtype in () if addresses else (types.A, types.AAAA):
            answer = answers.get(names.from_text(server.name), rtype, False, resources.now())
            if answer and answer.kind is Kind.DATA:
                addresses += map(address_to_text, answer.records[-1].rdatas)
        if not addresses:
            yield ServerReport(server.name, None, "unknown")
        for endpoint, _ in cut.endpoints_of(server, addresses, rank, resources.settings):
            yield ServerReport(server.name, endpoint, *health.report(endpoint, cut.zone))
