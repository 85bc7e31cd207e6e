"""A referral as the sources in the chain see it."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from zope.interface import implementer

from ideleg_twisted.interfaces import IReferral, NameServer
from ideleg_twisted.records import names, types
from ideleg_twisted.records.presentation import parse_rdata
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.resolver.anchors import Trust
from ideleg_twisted.resolver.cuts import LEGACY, STUB, Cut
from ideleg_twisted.resolver.delegation.deleg_query import EarlyQueries
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.replies import Reply
from ideleg_twisted.resolver.steps import Kind
from ideleg_twisted.resolver.work import Lookup

if TYPE_CHECKING:
    import dns.rdata

    from ideleg_twisted.resolver.delegation.parent import Location


@implementer(IReferral)
class Referral:
    """Third parties get `IReferral`. The built-in sources use the rest as well."""

    def __init__(self, work: Lookup, above: Cut, reply: Reply, servers: RRset | None) -> None:
        self.work = work
        self.above = above  # whose servers gave the referral
        self.reply = reply
        self.apex = above.zone  # of the parent, unless `locate` finds one further down
        self.cut = reply.child or above.zone  # priming is a referral from a zone to itself
        self.parent_trust: Trust | None = None  # if the parent is signed
        self.early: EarlyQueries | None = None
        self.checked = True  # whether what it leads to is validated
        self.is_unconfirmed = False  # see `Trust`
        self.expires = math.inf
        self.size = reply.size  # of the replies that it rests on
        self.conditions: list[Callable[[Lookup], Awaitable[bool]]] = []
        self.glue: dict[bytes, list[str]] = {}
        if servers:
            self.limit_life(reply.received + servers.ttl)
            self.glue = reply.glue_for(servers.rdatas[: work.state.limits.servers])
        # The operator's addresses for a stub zone outrank its NS records.
        self._is_stub = not reply.child and above.source == STUB

    def move_to(self, location: Location) -> None:
        if location.cut != self.cut:
            self.glue = {}
        self.apex, self.cut, self.parent_trust, self.is_unconfirmed, expires, self.checked = (
            location
        )
        self.limit_life(expires)

    @property
    def hosts(self) -> list[bytes]:
        """The names in the NS records, where those may lead to servers."""
        return [] if self._is_stub else list(self.glue)

    @property
    def parent(self) -> str:
        return names.to_text(self.apex)

    @property
    def child(self) -> str:
        return names.to_text(self.cut)

    @property
    def name_servers(self) -> Mapping[str, Sequence[str]]:
        return {names.to_text(host): tuple(addresses) for host, addresses in self.glue.items()}

    async def lookup(self, name: str, record_type: str) -> list[dns.rdata.Rdata]:
        rtype = types.from_text(record_type)
        work = self.by_way_of(self.legacy_servers())
        chain = await work.resolve(names.from_text(name), rtype, Purpose.SERVICE, self.checked)
        self.limit_life(min(step.expires for step in chain))
        if chain[-1].kind is not Kind.DATA:
            return []
        rrset = chain[-1].records[-1]
        return [parse_rdata(rrset.rtype, rdata) for rdata in rrset.rdatas]

    def limit_life(self, expires: float) -> None:
        """The delegation rests on something that ends then."""
        self.expires = min(self.expires, expires)

    def legacy_server(self, host: bytes, priority: int = 1) -> NameServer:
        return NameServer(names.to_text(host), tuple(self.glue[host]), priority=priority)

    def legacy_servers(self) -> list[NameServer]:
        return [self.legacy_server(host) for host in self.hosts]

    def by_way_of(self, servers: Sequence[NameServer]) -> Lookup:
        """The lookup, with these servers standing in for the delegation that is being found."""
        if not servers:
            return self.work.settling(self.cut, self.above if self._is_stub else None)
        meanwhile = Cut(self.cut, LEGACY, self.expires, path=self.above.path)
        meanwhile.add_branch(servers, self.work.state.settings)
        return self.work.settling(self.cut, meanwhile)

    @property
    def glue_expires(self) -> float:
        ttls = [rrset.ttl for rrset in self.reply.message.additional if self.glue.get(rrset.name)]
        return self.reply.received + min(ttls, default=math.inf)

    def limit_life_to_glue(self) -> None:
        self.limit_life(self.glue_expires)


def in_full(referral: IReferral) -> Referral:
    if not isinstance(referral, Referral):
        raise TypeError("a built-in source needs the referral that the resolver passed in")
    return referral
