"""Establishing which zone a referral is from, and that its cut is real.

The delegation point is made from both names. So a forged cut, one label off, would lead to a
point that is validly absent, and thence to the forger's NS records.
"""

from __future__ import annotations

from ideleg_twisted.records import names, types
from ideleg_twisted.records.points import point_of
from ideleg_twisted.resolver.anchors import Trust
from ideleg_twisted.resolver.asking import Asking, step_of
from ideleg_twisted.resolver.delegation import registry
from ideleg_twisted.resolver.delegation.deleg_query import UNSIGNED_TIME_LIMIT
from ideleg_twisted.resolver.delegation.referral import Referral
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.results import BadReplyError, OutOfBudgetError, ResolutionError
from ideleg_twisted.resolver.steps import Kind
from ideleg_twisted.resolver.validation import keys_of, trust_in
from ideleg_twisted.resolver.work import fault
from ideleg_twisted.wire.edns import ErrorCode


async def locate(referral: Referral) -> None:
    """Set the referral's `apex` and `parent_trust`.

    If an unsigned zone lies between a signed parent and the cut, `cut` becomes that zone's: it
    may have a signed delegation of its own, which the referral must not get around.
    """
    work = referral.work
    try:
        await _locate(referral)
    except OutOfBudgetError:
        raise
    except ResolutionError:
        if work.checked:
            raise
        # The client set CD, and the chain of trust is broken. What follows is for it alone.
        referral.limit_life(0)
        referral.checked = referral.parent_trust is not None


async def _locate(referral: Referral) -> None:
    work, zone = referral.work, referral.apex
    is_next_label = names.parent(referral.cut) == zone or referral.cut == zone
    trust = await _trust_if_signed(referral, zone)
    if trust and referral.cut != zone:
        if is_next_label and registry.presence_in(work.state, zone, True) is False:
            return  # there is no delegation here to get around
        if signer := await _confirm_cut(referral):
            if signer != zone:
                referral.apex = signer
                await _trust_if_signed(referral, signer)
            return
    if not is_next_label and (apex := await _unsigned_parent(referral)) != zone:
        referral.apex = apex
        await _trust_if_signed(referral, apex)


async def _trust_if_signed(referral: Referral, zone: bytes) -> Trust | None:
    referral.parent_trust = None
    trust = await trust_in(referral.work, zone)
    if trust.is_secure:
        if not referral.work.checked:
            await keys_of(referral.work, trust)  # to learn now whether they are broken
        referral.parent_trust = trust
    return referral.parent_trust


async def _confirm_cut(referral: Referral) -> bytes | None:
    """The zone that signed for the cut; None if our own configuration settles its trust."""
    trust = await trust_in(referral.work, referral.cut)
    if trust.zone != referral.cut and trust.is_secure:
        error = fault(trust.zone, f"it has no delegation at {referral.child}, as a referral claims")
        raise BadReplyError(ErrorCode.DNSSEC_BOGUS, error.text)
    if trust.parent is None or not names.is_below(trust.zone, referral.apex):
        return None
    if trust.zone != referral.cut:
        referral.cut, referral.glue = trust.zone, {}
    referral.is_unconfirmed = trust.is_unconfirmed
    referral.limit_life(trust.expires)
    return trust.parent


async def _unsigned_parent(referral: Referral) -> bytes:
    """The same servers may host a zone between the one that we asked and the cut."""
    work, zone, inner = referral.work, referral.apex, names.parent(referral.cut)
    owners = {rrset.name for rrset in referral.reply.message.authority}
    for apex in names.ancestors(inner):
        if len(apex) >= len(zone) and point_of(referral.cut, apex) in owners:
            return apex
    if apex := work.state.non_cuts.get((zone, inner)) or b"":
        return apex
    asking = Asking(work, referral.above, inner, types.SOA, Purpose.APEX, UNSIGNED_TIME_LIMIT)
    if not (step := await asking.until(step_of)):
        return zone
    apex = step.name if step.kind is Kind.DATA else soa.name if (soa := step.soa) else zone
    work.state.non_cuts.put((zone, inner), apex, step.expires)
    return apex
