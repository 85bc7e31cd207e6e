"""Finding a cut's IDELEG records: in the referral, or else by asking as Table 1 says (§5.3)."""

from __future__ import annotations

from typing import NamedTuple

from twisted.plugin import IPlugin
from zope.interface import implementer

from ideleg_twisted.records import names, types
from ideleg_twisted.records.points import point_of, service_name
from ideleg_twisted.resolver.interfaces import (
    Delegation,
    IDelegationProtocol,
    IReferral,
    IZone,
    Resources,
)
from ideleg_twisted.resolver.results import Bogus, Proof
from ideleg_twisted.resolver.sources.ideleg.deleg_query import Finding, ask_for_point
from ideleg_twisted.resolver.sources.ideleg.false_cuts import find_false_cut
from ideleg_twisted.resolver.sources.ideleg.presence import AbsenceOfDeleg
from ideleg_twisted.resolver.sources.ideleg.published import DELEGATING_TYPES, Published
from ideleg_twisted.resolver.sources.ideleg.purposes import DelegPurpose
from ideleg_twisted.resolver.sources.ideleg.registry import Registry, denial_ttl
from ideleg_twisted.resolver.sources.ideleg.wildcards import follow_unless_by_accident
from ideleg_twisted.resolver.waiting import Running


class _EarlyQuery(NamedTuple):
    """A deleg query sent beside a legacy one: in priming (§6), or with `--parallel` (§5.3.1)."""

    point: bytes
    running: Running[Finding]


@implementer(IPlugin, IDelegationProtocol)
class IdelegSource:
    name = "ideleg"
    edns_flags = 0
    delegation_types = frozenset[int]()
    _registry: Registry

    def for_resolver(self, resources: Resources) -> IdelegSource:
        source = IdelegSource()
        source._registry = Registry(resources)
        return source

    async def find(self, referral: IReferral) -> Delegation | Bogus | None:
        zone, registry = referral.zone, self._registry
        if referral.reply.child and registry.presence(zone) is False:
            proof = Proof.INSECURE  # there is no delegation here for a false cut to get around
        elif isinstance(confirmed := await referral.confirm_cut(), Bogus):
            return confirmed
        else:
            proof = confirmed.proof
        finding = Finding()  # §7: a cut that is too long has no point
        if point := point_of(referral.cut, zone.apex):
            finding = await self._in_referral(referral, point) or await self._ask(referral, point)
        if referral.reply.child and not finding.has_records and registry.was_absent(zone):
            referral.add_condition(AbsenceOfDeleg(registry, zone.is_signed))
            return None
        referral.limit_life(finding.expires)
        if delegation := await follow_unless_by_accident(referral, registry, finding):
            return delegation
        if proof is Proof.UNPROVEN and (finding.answer or not point):
            return await find_false_cut(referral, registry, finding.answer)
        return None

    def beside(self, zone: IZone, name: bytes, address: str) -> _EarlyQuery | None:
        settings, registry = zone.resources.settings, self._registry
        if name == zone.apex:
            return self._start_early(zone, name, DelegPurpose.PRIMING)
        if not settings.parallel or registry.supports(address):
            return None
        if registry.presence(zone) is False or registry.unanswered_until(zone):
            return None
        cut = name if settings.qname_minimisation else names.step_towards(zone.apex, name)
        return self._start_early(zone, cut, DelegPurpose.PARALLEL)

    def _start_early(self, zone: IZone, cut: bytes, purpose: str) -> _EarlyQuery | None:
        async def ask(point: bytes) -> Finding:
            return await ask_for_point(await zone.with_trust(), self._registry, point, purpose)

        point = point_of(cut, zone.apex)
        return _EarlyQuery(point, zone.start(ask(point))) if point else None

    async def _in_referral(self, referral: IReferral, point: bytes) -> Finding | None:
        """The IDELEG part that a supporting server adds (§4). It registers its support (§4.1)."""
        zone, reply, registry = referral.zone, referral.reply, self._registry
        if not reply.child:
            return None  # priming always asks
        part = [rrset for rrset in reply.message.authority if rrset.rtype in DELEGATING_TYPES]
        if (
            not part
            and registry.presence(zone) is False
            and registry.supports(reply.endpoint.address)
        ):
            return None  # its proofs could teach us nothing
        # Unsigned SVCB records for the name servers are glue, and need not be the parent's own.
        glue = () if zone.is_signed else {service_name(host) for host in referral.glue}
        extra = [
            r for r in reply.message.additional if r.rtype == types.SVCB and r.name not in glue
        ]
        published = Published(reply, part + extra)
        if not (answer := await published.find(zone, point, types.IDELEG)):
            return None
        ttls = [rrset.ttl for rrset in part or answer.records]
        ttl = denial_ttl(zone, answer) if answer.is_negative else max(ttls)
        registry.register_support(reply.endpoint.address, ttl)
        registry.learn_presence(zone, answer)
        return Finding(answer.expires, answer, published)

    async def _ask(self, referral: IReferral, point: bytes) -> Finding:
        """Table 1, for a referral that says nothing about the point."""
        zone, registry, purpose = referral.zone, self._registry, DelegPurpose.PRIMING
        if referral.reply.child:
            presence = registry.presence(zone)
            supports = registry.supports(referral.reply.endpoint.address)
            if presence is False or (supports and not zone.is_signed):  # rows 2 and 1
                return Finding()
            if not zone.is_signed and (until := registry.unanswered_until(zone)):
                return Finding(until)
            row = DelegPurpose.ROW_3 if presence else DelegPurpose.ROW_4
            purpose = DelegPurpose.OMITTED if supports else row
        if (early := referral.beside.get(self.name)) and early.point == point:
            finding: Finding = await early.running.result()
            return finding
        return await ask_for_point(zone, registry, point, purpose)
