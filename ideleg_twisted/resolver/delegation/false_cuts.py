"""Refusing a referral that passes over a signed delegation point.

Opt-out cannot confirm an unsigned cut, so a forger may claim one a label higher or lower than the
real one. Its own point is then validly empty. But the points around it give the forgery away.
"""

from __future__ import annotations

from ideleg_twisted.dnssec.denial import Strength
from ideleg_twisted.dnssec.rdata import has_type
from ideleg_twisted.records import names, types
from ideleg_twisted.records.points import point_of
from ideleg_twisted.resolver.delegation import registry
from ideleg_twisted.resolver.delegation.deleg_query import DelegQuery
from ideleg_twisted.resolver.delegation.referral import Referral
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.results import BadReplyError
from ideleg_twisted.resolver.steps import Kind, Step
from ideleg_twisted.resolver.work import fault
from ideleg_twisted.wire.edns import ErrorCode

_POINT_TYPES = (types.IDELEG, types.SVCB, types.CNAME)


async def refuse_false_cut(referral: Referral, at_point: Step | None) -> None:
    """`at_point` gave no servers; it is None if the cut is too long to have a point."""
    if not referral.is_unconfirmed:
        return
    if at_point is None:
        real = await _delegated_below(referral, referral.apex)
    else:
        step = await _behind_dname(referral, at_point)
        real = _delegated_above(referral, step)
        if not real and _may_have_descendants(step):
            referral.limit_life(0)  # it is cleared for this one name only
            real = await _delegated_below(referral, referral.cut)
    if real:
        cause = f"a referral for {referral.child} passes over {names.to_text(real)}"
        raise BadReplyError(ErrorCode.DNSSEC_BOGUS, fault(referral.apex, cause).text)


def _delegated_above(referral: Referral, absent: Step) -> bytes | None:
    """The cut whose point is the closest encloser of an absent one."""
    denial = absent.denial
    if not (denial and denial.encloser and _shows_records(absent)):
        return None
    missing = names.label_count(absent.name) - names.label_count(denial.encloser)
    cut = names.suffix(referral.cut, max(names.label_count(referral.cut) - missing, 0))
    return cut if names.is_below(cut, referral.apex) else None


async def _delegated_below(referral: Referral, cut: bytes) -> bytes | None:
    """The first name on the way from `cut` to the one that was asked whose point has records."""
    lookup, apex = referral.work, referral.apex
    while names.is_below(lookup.name, cut):
        cut = names.step_towards(cut, lookup.name)
        point = point_of(cut, apex)
        if not point or registry.presence_in(lookup.state, apex, True) is False:
            break
        query = DelegQuery(lookup, referral.above, apex, referral.parent_trust, point)
        if not (step := (await query.run(Purpose.DELEG_ROW_3)).step):
            break
        step = await _behind_dname(referral, step)
        if registry.is_apex_wildcard(apex, step) or _means_legacy(step):
            break
        if step.records or (_may_have_descendants(step) and _shows_records(step)):
            return cut
        if not _may_have_descendants(step):
            break
    return None


async def _behind_dname(referral: Referral, step: Step) -> Step:
    """A DNAME moves all points to another zone, whose proofs then count."""
    for _ in range(referral.work.state.limits.alias_steps):
        if step.kind is not Kind.ALIAS or step.records[0].rtype != types.DNAME:
            break
        lookup = referral.work.settling(referral.cut)
        step = await lookup.step(step.target, types.IDELEG, Purpose.ALIAS)
    return step


def _may_have_descendants(step: Step) -> bool:
    denial = step.denial
    is_read = denial is not None and denial.strength is not Strength.UNHASHED
    return step.kind is Kind.NODATA and is_read and not (denial and denial.encloser)


def _shows_records(step: Step) -> bool:
    """Whether a denial's bitmap, of the name or of its encloser, is that of a point in use."""
    bitmap = step.denial.bitmap if step.denial else b""
    return any(has_type(bitmap, rtype) for rtype in _POINT_TYPES)


def _means_legacy(step: Step) -> bool:
    """`IDELEG 0 .` protects nothing, and as a wildcard it matches names that are no cuts."""
    return step.kind is Kind.DATA and all(rdata[:3] == bytes(3) for rdata in step.records[0].rdatas)
