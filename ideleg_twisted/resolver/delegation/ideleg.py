"""Delegation by IDELEG records: found in the referral, or else asked for as Table 1 says."""

from __future__ import annotations

import contextlib
from collections.abc import Coroutine
from typing import Any

from twisted.plugin import IPlugin
from zope.interface import implementer

from ideleg_twisted.dnssec.rdata import has_type
from ideleg_twisted.interfaces import Delegation, IDelegationSource, IReferral
from ideleg_twisted.records import names, types
from ideleg_twisted.records.points import point_of, service_name
from ideleg_twisted.resolver.asking import Asking, step_of
from ideleg_twisted.resolver.delegation import registry
from ideleg_twisted.resolver.delegation.aliases import AT_A_POINT, Trail
from ideleg_twisted.resolver.delegation.deleg_query import UNSIGNED_TIME_LIMIT, DelegQuery, Finding
from ideleg_twisted.resolver.delegation.published import DELEGATING_TYPES, Published
from ideleg_twisted.resolver.delegation.referral import Referral, in_full
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.inbox import Inbox
from ideleg_twisted.resolver.results import BadReplyError, ResolutionError
from ideleg_twisted.resolver.steps import Kind, Step
from ideleg_twisted.resolver.work import fault
from ideleg_twisted.wire.edns import ErrorCode

IDELEG_SOURCE = "ideleg"


@implementer(IPlugin, IDelegationSource)
class IdelegSource:
    name = IDELEG_SOURCE

    async def find(self, referral: IReferral) -> Delegation | None:
        full = in_full(referral)
        if not (point := point_of(full.cut, full.apex)):
            return None
        finding = await _in_referral(full, point) or await _by_asking(full, point)
        full.limit_life(finding.expires)
        if not (step := finding.step):
            return None
        if step.is_negative:
            _refuse_cut_below_a_delegation(full, step)
            return None
        if registry.is_apex_wildcard_alias(full.apex, step):
            return None
        if finding.published and finding.published.reply is not full.reply:
            full.size += finding.published.reply.size
        following = Trail(finding.published).follow(full, step, AT_A_POINT)
        if not full.parent_trust and step.records[0].rtype == types.CNAME:
            return await _unless_by_accident(full, step, following)
        return await following


async def _unless_by_accident(
    referral: Referral, cname: Step, following: Coroutine[Any, Any, Delegation | None]
) -> Delegation | None:
    """`*.<apex> CNAME` matches every point of a zone that has never heard of IDELEG.

    It may lead into the child, or to a load balancer that drops unknown types. An unsigned reply
    does not show that a wildcard was used, so that is asked if the alias gives trouble.
    """
    work = referral.work
    inbox: Inbox[Delegation | None] = Inbox(work.task)
    inbox.start(following)
    outcome = await inbox.next(work.state.now() + UNSIGNED_TIME_LIMIT)
    if inbox.expected or isinstance(outcome, ResolutionError):
        with contextlib.suppress(ResolutionError):
            asking = Asking(
                work,
                referral.above,
                names.WILDCARD + referral.apex,
                types.CNAME,
                Purpose.ALIAS,
                UNSIGNED_TIME_LIMIT,
            )
            wildcard = await asking.until(step_of)
            if wildcard and wildcard.kind is Kind.DATA and wildcard.target == cname.target:
                return None
    if inbox.expected:
        outcome = await inbox.outcome()
    if isinstance(outcome, ResolutionError):
        raise outcome
    return outcome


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
            return Finding(state.presence.expiry(apex))
        if not trust and supports:
            return Finding(referral.expires)
        if not trust and state.deleg_unanswered.get(apex):
            return Finding(state.deleg_unanswered.expiry(apex))
        row = Purpose.DELEG_ROW_3 if presence else Purpose.DELEG_ROW_4
        purpose = Purpose.DELEG_OMITTED if supports else row
    if referral.early and referral.checked and (finding := await referral.early.finding(point)):
        return finding
    return await DelegQuery(referral.work, referral.above, apex, trust, point).run(purpose)


def _refuse_cut_below_a_delegation(referral: Referral, absent: Step) -> None:
    """Opt-out cannot confirm a cut, but the absent point's encloser gives a forged one away."""
    denial = absent.denial
    if not (referral.is_unconfirmed and denial and denial.encloser):
        return
    is_point = names.label_count(denial.encloser) > names.label_count(referral.apex) + 1
    if is_point and any(has_type(denial.bitmap, rtype) for rtype in (types.IDELEG, types.CNAME)):
        cause = f"a referral for {referral.child} passes over {names.to_text(denial.encloser)}"
        raise BadReplyError(ErrorCode.DNSSEC_BOGUS, fault(referral.apex, cause).text)
