"""Establishing which zone a referral is from, and that its cut is real.

The delegation point is made from both names. So a forged cut, one label off, would lead to a
point that is validly absent, and thence to the forger's NS records.
"""

from __future__ import annotations

import math
from typing import NamedTuple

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
from ideleg_twisted.resolver.validation import keys_of, trust_by_ds, trust_in
from ideleg_twisted.resolver.work import Lookup, fault
from ideleg_twisted.wire.edns import ErrorCode


class Location(NamedTuple):
    """The first cut that a referral leads over, which need not be the one that it shows.

    An unsigned zone, or one with an anchor, may lie between. That may have a signed delegation
    of its own, which the referral must not get around.
    """

    apex: bytes  # of the zone that holds the cut
    cut: bytes
    trust: Trust | None = None  # of that zone, if it is signed
    is_unconfirmed: bool = False  # the zone is signed, but has not shown that the cut is there
    expires: float = math.inf  # 0 if this holds only for the lookup at hand
    checked: bool = True  # whether there is a chain of trust at all


async def locate(referral: Referral) -> Location:
    lookup, zone, cut = referral.work, referral.above.zone, referral.cut
    if not lookup.checked and await _lacks_chain_of_trust(lookup):
        return Location(zone, cut, expires=0, checked=False)
    trust = await trust_in(lookup, zone)
    if cut == zone or names.parent(cut) == zone:
        if not trust.is_secure:
            return Location(zone, cut)
        if cut == zone or registry.presence_in(lookup.state, zone, True) is False:
            return Location(zone, cut, trust)  # there is no delegation here to get around
        return await _next_label(lookup, trust, cut)
    anchors = lookup.state.anchors.between(zone, cut)
    if trust.is_secure:
        first = await trust_by_ds(lookup, anchors[0].zone if anchors else cut)
        if anchors and first.zone != anchors[0].zone and first.is_secure:
            return Location(first.zone, cut, first, is_unconfirmed=True)  # the anchor is no cut
        return await _confirmed(lookup, first, anchors[0].zone if anchors else cut)
    cut = next((anchor.zone for anchor in anchors if anchor.is_secure), cut)
    return Location(await _unsigned_parent(referral, cut), cut)


async def _lacks_chain_of_trust(lookup: Lookup) -> bool:
    """Whether the root's keys have failed from the start, as with a wrong clock or anchor.

    Only then does CD get past a signed parent that cannot be validated: someone on the path
    can make any zone look bogus.
    """
    root = lookup.state.anchors.closest(names.ROOT)
    if lookup.state.has_validated_root or not root.is_secure:
        return False
    try:
        await keys_of(lookup, root)
    except ResolutionError as error:
        if not error.is_bogus:
            raise
        return True
    return False


async def _next_label(lookup: Lookup, parent: Trust, cut: bytes) -> Location:
    try:
        return await _confirmed(lookup, await trust_by_ds(lookup, cut), cut)
    except OutOfBudgetError:
        raise
    except ResolutionError:
        if lookup.checked:
            raise
        # CD excuses the child's DS records. The parent's word on the point is still needed.
        return Location(parent.zone, cut, parent, is_unconfirmed=True, expires=0)


async def _confirmed(lookup: Lookup, found: Trust, cut: bytes) -> Location:
    """`found` is what the DS records at `cut`, or their denial, have shown."""
    if found.parent is None or (found.zone != cut and found.is_secure):
        error = fault(
            found.zone, f"it has no delegation at {names.to_text(cut)}, as a referral claims"
        )
        raise BadReplyError(ErrorCode.DNSSEC_BOGUS, error.text)
    parent = await trust_in(lookup, found.parent)
    expires = found.expires if found.is_secure else math.inf  # a denial of DS is renewed by itself
    return Location(found.parent, found.zone, parent, found.is_unconfirmed, expires)


async def _unsigned_parent(referral: Referral, cut: bytes) -> bytes:
    """The same servers may host a zone between the one that we asked and the cut."""
    work, zone, inner = referral.work, referral.above.zone, names.parent(cut)
    if inner == zone:
        return zone
    owners = {rrset.name for rrset in referral.reply.message.authority}
    for apex in names.ancestors(inner):
        if len(apex) >= len(zone) and point_of(cut, apex) in owners:
            return apex
    if apex := work.state.non_cuts.get((zone, inner)) or b"":
        return apex
    asking = Asking(work, referral.above, inner, types.SOA, Purpose.APEX, UNSIGNED_TIME_LIMIT)
    if not (step := await asking.until(step_of)):
        return zone
    apex = step.name if step.kind is Kind.DATA else soa.name if (soa := step.soa) else zone
    work.state.non_cuts.put((zone, inner), apex, step.expires)
    return apex
