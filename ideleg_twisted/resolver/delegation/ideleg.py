"""Delegation by IDELEG records: found in the referral, or else asked for as Table 1 says."""

from __future__ import annotations

import contextlib

from twisted.plugin import IPlugin
from zope.interface import implementer

from ideleg_twisted.interfaces import Delegation, IDelegationSource, IReferral
from ideleg_twisted.records import names, types
from ideleg_twisted.records.embedded_names import canonical_rdata
from ideleg_twisted.records.points import DELEG_LABEL, point_of, service_name
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.resolver.asking import Asking
from ideleg_twisted.resolver.delegation import registry
from ideleg_twisted.resolver.delegation.aliases import AT_A_POINT, Trail
from ideleg_twisted.resolver.delegation.deleg_query import (
    UNSIGNED_TIME_LIMIT,
    DelegAbsence,
    DelegQuery,
    Finding,
)
from ideleg_twisted.resolver.delegation.false_cuts import refuse_false_cut
from ideleg_twisted.resolver.delegation.published import DELEGATING_TYPES, Published
from ideleg_twisted.resolver.delegation.referral import Referral, in_full
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.inbox import Inbox
from ideleg_twisted.resolver.replies import Reply
from ideleg_twisted.resolver.results import ResolutionError
from ideleg_twisted.resolver.steps import Step

IDELEG_SOURCE = "ideleg"


@implementer(IPlugin, IDelegationSource)
class IdelegSource:
    name = IDELEG_SOURCE

    async def find(self, referral: IReferral) -> Delegation | None:
        full = in_full(referral)
        state, is_signed = full.work.state, bool(full.parent_trust)
        if not (point := point_of(full.cut, full.apex)):
            await refuse_false_cut(full, None)
            return None
        finding = await _in_referral(full, point) or await _by_asking(full, point)
        step = finding.step
        has_records = step and step.records and not registry.is_apex_wildcard(full.apex, step)
        if (
            not has_records
            and full.reply.child
            and registry.was_absent(state, full.apex, is_signed)
        ):
            full.conditions.append(DelegAbsence(full.above, full.apex, is_signed))
            return None
        full.limit_life(finding.expires)
        delegation = await _follow(full, finding, step) if step and has_records else None
        if step and not delegation:
            await refuse_false_cut(full, step)
        return delegation


async def _follow(referral: Referral, finding: Finding, step: Step) -> Delegation | None:
    """Where the records at a point lead, unless they are there by accident.

    `*.<apex>` matches every point of a zone that has never heard of IDELEG. Its CNAME may lead
    into the child, or to a load balancer that drops unknown types. A zone that is unsigned, or
    signed on the fly, does not show that a wildcard was used, so that is asked on any trouble.
    """
    if finding.published and finding.published.reply is not referral.reply:
        referral.size += finding.published.reply.size
    following = Trail(finding.published).follow(referral, step, AT_A_POINT)
    if step.denial or step.records[0].rtype == types.DNAME:
        return await following
    work = referral.work
    inbox: Inbox[Delegation | None] = Inbox(work.task)
    inbox.start(following)
    outcome = await inbox.next(work.state.now() + UNSIGNED_TIME_LIMIT)
    is_troubled = inbox.expected or isinstance(outcome, ResolutionError)
    if is_troubled and await _is_by_accident(referral, step.records[0]):
        return None
    if inbox.expected:
        outcome = await inbox.outcome()
    if isinstance(outcome, ResolutionError):
        raise outcome
    return outcome


async def _is_by_accident(referral: Referral, records: RRset) -> bool:
    apex, trust = referral.apex, referral.parent_trust
    if not await _has_the_same(referral, names.WILDCARD + apex, records):
        return False
    if not trust:
        return True
    # A real point may share the wildcard's target, but then `_deleg` exists and does not match.
    if not (step := await _has_the_same(referral, DELEG_LABEL + apex, records)):
        return False
    registry.register_presence(referral.work.state, apex, True, False, step.records[0].ttl)
    return True


async def _has_the_same(referral: Referral, name: bytes, records: RRset) -> Step | None:
    """The parent's valid records at a name, if they equal `records`."""
    work, rtype = referral.work, records.rtype

    async def digest(reply: Reply) -> Step | None:
        published = Published(reply, reply.message.answer, referral.parent_trust)
        return await published.data(work, name, rtype)

    with contextlib.suppress(ResolutionError):
        asking = Asking(work, referral.above, name, rtype, Purpose.ALIAS, UNSIGNED_TIME_LIMIT)
        step = await asking.until(digest)
        if step and _data_of(step.records[0]) == _data_of(records):
            return step
    return None


def _data_of(rrset: RRset) -> set[bytes]:
    return {canonical_rdata(rrset.rtype, rdata) for rdata in rrset.rdatas}


async def _in_referral(referral: Referral, point: bytes) -> Finding | None:
    """The IDELEG part that a supporting server adds (draft §4)."""
    state, reply, trust = referral.work.state, referral.reply, referral.parent_trust
    if not reply.child:
        return None  # priming always asks
    part = [rrset for rrset in reply.message.authority if rrset.rtype in DELEGATING_TYPES]
    is_absent = registry.presence_in(state, referral.apex, bool(trust)) is False
    if not part and is_absent and state.support.get(reply.endpoint.address):
        return None  # its proofs could teach us nothing
    # Unsigned SVCB records for the name servers are glue, and need not be the parent's own.
    glue = () if trust else {service_name(host) for host in referral.glue}
    extra = [r for r in reply.message.additional if r.rtype == types.SVCB and r.name not in glue]
    published = Published(reply, part + extra, trust)
    if not (step := await published.find(referral.work, point, types.IDELEG)):
        return None
    if step.is_negative:
        ttl = registry.denial_ttl(state, referral.apex, step)
    else:
        ttl = max(rrset.ttl for rrset in part or step.records)
    registry.register_support(state, reply.endpoint.address, ttl)
    registry.learn_presence(state, referral.apex, bool(trust), step)
    return Finding(step.expires, step, published)


async def _by_asking(referral: Referral, point: bytes) -> Finding:
    state, apex, trust = referral.work.state, referral.apex, referral.parent_trust
    purpose = Purpose.DELEG_PRIMING
    if referral.reply.child:
        presence = registry.presence_in(state, apex, bool(trust))
        supports = state.support.get(referral.reply.endpoint.address)
        if presence is False:
            return Finding(referral.expires)
        if not trust and supports:
            return Finding(referral.expires)
        if not trust and state.deleg_unanswered.get(apex):
            return Finding(state.deleg_unanswered.expiry(apex))
        row = Purpose.DELEG_ROW_3 if presence else Purpose.DELEG_ROW_4
        purpose = Purpose.DELEG_OMITTED if supports else row
    if referral.early and referral.checked and (finding := await referral.early.finding(point)):
        return finding
    return await DelegQuery(referral.work, referral.above, apex, trust, point).run(purpose)
