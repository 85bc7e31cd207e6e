"""A referral as the sources in the chain see it."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from zope.interface import implementer

from ideleg_twisted.records import names, types
from ideleg_twisted.records.presentation import parse_rdata
from ideleg_twisted.resolver.answers import Answer, Kind
from ideleg_twisted.resolver.cuts import STUB, Cut
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.interfaces import Branch, Condition, Delegation, IReferral, NameServer
from ideleg_twisted.resolver.lookup import Lookup
from ideleg_twisted.resolver.results import Bogus, CutProof, Proof, ResolutionError, unreachable
from ideleg_twisted.resolver.servers.replies import Reply
from ideleg_twisted.resolver.sources.branches import first_working
from ideleg_twisted.resolver.sources.locating import Location, prove_next_label

if TYPE_CHECKING:
    import dns.rdata


@implementer(IReferral)
class Referral:
    def __init__(self, location: Location, reply: Reply, beside: Mapping[str, Any]) -> None:
        self.zone, self.cut, self._proof, self._checked = location
        self.asked = self.zone.lookup.name
        self.reply = reply
        self.beside = beside if self._checked else {}
        # What the sources say of the outcome. If it expires at 0, it is for this lookup alone.
        self.expires = math.inf if self._checked else 0.0
        self.conditions: list[Condition] = []
        self.size = reply.size

        servers = (
            reply.answer.records[0] if reply.answer else reply.authority(reply.child, types.NS)
        )
        shows_cut = self.cut == (reply.child or reply.zone)
        self.glue = reply.glue_for(servers) if servers and shows_cut else {}
        # The operator's addresses for a stub zone outrank its NS records.
        self._is_stub = not reply.child and self.zone.cut.source == STUB
        self.ns_hosts = [] if self._is_stub else list(self.glue)
        if servers:
            self.limit_life(reply.received + servers.ttl)
        if self._proof:
            self.limit_life(self._proof.expires)

    @property
    def parent(self) -> str:
        return names.to_text(self.zone.apex)

    @property
    def child(self) -> str:
        return names.to_text(self.cut)

    @property
    def name_servers(self) -> Mapping[str, Sequence[str]]:
        return {names.to_text(host): tuple(addresses) for host, addresses in self.glue.items()}

    @property
    def glue_expires(self) -> float:
        ttls = [rrset.ttl for rrset in self.reply.message.additional if self.glue.get(rrset.name)]
        return self.reply.received + min(ttls, default=math.inf)

    async def lookup(self, name: str, record_type: str) -> list[dns.rdata.Rdata]:
        lookup = self._finding_cut([self._server(host) for host in self.ns_hosts])
        wanted = names.from_text(name), types.from_text(record_type)
        chain = await lookup.resolve(*wanted, Purpose.SERVICE, self._checked)
        self.limit_life(min(answer.expires for answer in chain))
        if chain[-1].kind is not Kind.DATA:
            return []
        rrset = chain[-1].records[-1]
        return [parse_rdata(rrset.rtype, rdata) for rdata in rrset.rdatas]

    def ns_server(self, host: bytes) -> NameServer:
        for rrset in self.reply.message.additional if self.glue[host] else ():
            if rrset.name == host:
                self.limit_life(self.reply.received + rrset.ttl)
        return self._server(host)

    async def confirm_cut(self) -> CutProof | Bogus:
        if not self.zone.is_signed or self.cut == self.zone.apex:
            return CutProof(Proof.INSECURE, math.inf)
        proof = self._proof or await prove_next_label(self.zone, self.cut)
        if not isinstance(proof, Bogus):
            self.limit_life(proof.expires)
        return proof

    async def answer(
        self, name: bytes, rtype: int, purpose: str, via: Sequence[NameServer] = ()
    ) -> Answer:
        return await self._finding_cut(via).answer(name, rtype, purpose, self._checked)

    async def first_working(self, branches: Sequence[Branch]) -> Delegation | None:
        return await first_working(self, branches, self.zone.lookup.budget)

    def limit_life(self, expires: float) -> None:
        self.expires = min(self.expires, expires)

    def add_condition(self, condition: Condition) -> None:
        self.conditions.append(condition)

    def retain(self, reply: Reply) -> None:
        self.size += reply.size

    def dead_end(self, cause: str) -> ResolutionError:
        return unreachable(self.cut, cause)

    def on_behalf_of(self, lookup: Lookup | None) -> Referral:
        """A copy for another lookup to pay for; with None, one that holds on to no lookup."""
        other = copy.copy(self)
        other.beside, other.zone = {}, copy.copy(self.zone)
        if lookup:
            other.zone.lookup = lookup
        else:
            del other.zone.lookup
        return other

    def _server(self, host: bytes) -> NameServer:
        return NameServer(names.to_text(host), tuple(self.glue[host]))

    def _finding_cut(self, via: Sequence[NameServer]) -> Lookup:
        """The lookup, with these servers standing in for the delegation that is being found."""
        above = self.zone.cut
        provisional = above if self._is_stub else None
        if via:
            provisional = Cut(
                self.cut, above.source, self.expires, path=above.path, is_from_ns=True
            )
            provisional.add_branch(via, self.zone.resources.settings)
        return self.zone.lookup.finding_cut(self.cut, provisional)
