"""Turning a referral into a cached cut, by asking each source in turn."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from ideleg_twisted.records import types
from ideleg_twisted.resolver.cuts import HINTS, STUB, Cut
from ideleg_twisted.resolver.events import Delegated, Statistics
from ideleg_twisted.resolver.interfaces import (
    Branch,
    Condition,
    Delegation,
    IDelegationProtocol,
    IDelegationSource,
    IReplacesNS,
)
from ideleg_twisted.resolver.lookup import Lookup
from ideleg_twisted.resolver.results import Bogus
from ideleg_twisted.resolver.servers.replies import Reply
from ideleg_twisted.resolver.settings import Dialect
from ideleg_twisted.resolver.sources.guard import first_found
from ideleg_twisted.resolver.sources.referral import Referral
from ideleg_twisted.resolver.sources.zone import Zone, Zones

MAX_RESERVES = 32  # branches of one cut, however deeply their aliases nest


def dialect_of(sources: Sequence[IDelegationSource]) -> Dialect:
    flags, added = 0, frozenset[int]()
    for source in filter(IDelegationProtocol.providedBy, sources):
        protocol = IDelegationProtocol(source)
        flags, added = flags | protocol.edns_flags, added | protocol.delegation_types
    return Dialect(flags, added | {types.NS}, added | types.PARENT_SIDE)


class Chain:
    def __init__(
        self, sources: Sequence[IDelegationSource], zones: Zones, statistics: Statistics
    ) -> None:
        self._finders = [(source.name, source.find) for source in sources]
        self._protocols: list[Any] = list(filter(IDelegationProtocol.providedBy, sources))
        self.validates_referrals = bool(self._protocols)
        replacing = map(IReplacesNS, filter(IReplacesNS.providedBy, sources))
        self._in_place_of_ns = [rtype for each in replacing for rtype in each.delegation_types]
        self._zones = zones
        self._settings = zones.resources.settings
        self._delegations = zones.delegations
        self._statistics = statistics

    def start_beside(
        self, lookup: Lookup, cut: Cut, name: bytes, started: dict[str, Any], address: str
    ) -> None:
        """Tell the sources of a query that may bring a referral. `started` gets what they give."""
        for protocol in self._protocols:
            zone = Zone(self._zones, lookup, cut, cut.zone)
            started[protocol.name] = protocol.beside(zone, name, address)

    async def follow(
        self, lookup: Lookup, above: Cut, reply: Reply, beside: Mapping[str, Any]
    ) -> Cut | Bogus:
        """The cut that a referral leads to."""
        if known := self._delegations.get(reply.child):  # another lookup got there first
            return known
        self._zones.validator.note_referral(reply)
        if isinstance(referral := await self.referral(lookup, above, reply, beside), Bogus):
            return referral
        return await self.settle(referral)

    async def settle(self, referral: Referral) -> Cut | Bogus:
        """Have the sources decide, and cache the outcome."""
        lookup, above, reply = referral.zone.lookup, referral.zone.cut, referral.reply
        if ds := reply.authority(reply.child, types.DS):
            referral.limit_life(reply.received + ds.ttl)
        if above.path or above.source not in (HINTS, STUB):
            # A zone that its parent has dropped must not live on through its children.
            referral.limit_life(above.expires)
        referral.limit_life(reply.received + self._settings.limits.max_ttl)
        glue_expires = min(referral.expires, referral.glue_expires)
        self._delegations.put_glue(referral.cut, referral.glue, glue_expires)
        if isinstance(cut := await self._ask_sources(referral), Bogus):
            return cut
        own = (partial(self._check, above, referral.zone.apex, c) for c in referral.conditions)
        cut.conditions = (*above.conditions, *own)
        cut.path = above.path_through(reply.endpoint)
        if cut.expires > reply.received:
            self._delegations.put(cut)
        if cut.expires:
            lookup.recursion.cuts[cut.zone] = cut
        return cut

    async def follow_priming(
        self, lookup: Lookup, hints: Cut, reply: Reply, beside: Mapping[str, Any]
    ) -> Cut:
        """The cut that the answer to a priming query leads to, as if it were a referral."""
        referral = await self.referral(lookup, hints, reply, beside)
        cut = referral if isinstance(referral, Bogus) else await self._ask_sources(referral)
        if isinstance(cut, Bogus):
            raise cut.error()
        return cut

    async def referral(
        self, lookup: Lookup, above: Cut, reply: Reply, beside: Mapping[str, Any]
    ) -> Referral | Bogus:
        zone = Zone(self._zones, lookup, above, above.zone)
        referral = Referral(zone, reply, beside, self._in_place_of_ns)
        if self._protocols and isinstance(parent := await referral.locate(), Bogus):
            return parent
        return referral

    async def _ask_sources(self, referral: Referral) -> Cut | Bogus:
        source, found = await first_found(self._finders, referral)
        if isinstance(found, Bogus):
            return found
        if found:
            cut = Cut(referral.cut, source, math.inf, found.secure, is_from_ns=found.is_from_ns)
            self._extend(cut, referral, found)
            return cut
        if referral.cut == referral.reply.child or referral.ns_hosts:
            raise referral.dead_end("no source in the chain has a delegation for it")
        # A stub zone, or one that these same servers host and for which they gave no referral.
        above = referral.zone.cut
        cut = Cut(referral.cut, above.source, referral.expires, is_from_ns=above.is_from_ns)
        cut.servers, cut.endpoints = list(above.servers), dict(above.endpoints)
        return cut

    def _extend(self, cut: Cut, referral: Referral, delegation: Delegation) -> None:
        longest, lookup = self._settings.limits.max_ttl, referral.zone.lookup
        ttl = longest if delegation.ttl is None else min(delegation.ttl, longest)
        cut.expires = min(cut.expires, referral.expires, referral.reply.received + ttl)
        cut.secure = cut.secure and delegation.secure
        cut.add_branch(delegation.servers, self._settings)
        cut.reserve_size += referral.size
        room = max(MAX_RESERVES - cut.branches - len(cut.reserves), 0)
        for branch in delegation.reserves[:room]:
            # This lookup and its budget are over by the time of use.
            kept, key = referral.on_behalf_of(None), object()
            cut.reserves[key] = partial(self._call_up, cut, key, kept, branch)
        if referral.reply.child:
            self._statistics.delegations[cut.source] += 1
        if observer := lookup.recursion.observer:
            servers = tuple(server for _, server in cut.servers)
            security = self._zones.validator.known_security(cut.zone)
            observer(Delegated(lookup.id, cut.zone, cut.source, cut.secure, security, servers))

    async def _call_up(
        self, cut: Cut, key: object, kept: Referral, branch: Branch, lookup: Lookup
    ) -> None:
        """Follow a branch that was in reserve."""
        referral = kept.on_behalf_of(lookup)
        _, found = await first_found([(cut.source, branch)], referral)
        if isinstance(found, Bogus):
            raise found.error()
        if cut.reserves.pop(key, None) and found:  # or another lookup has done it
            self._extend(cut, referral, found)
            self._delegations.update(cut)

    async def _check(self, above: Cut, apex: bytes, condition: Condition, lookup: Lookup) -> bool:
        if apex in lookup.renewing:  # the check itself needs one of the zone's children
            return True
        lookup = lookup._replace(renewing=(*lookup.renewing, apex))
        return await condition(Zone(self._zones, lookup, above, apex))
