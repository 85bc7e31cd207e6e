"""Finding out a referral that passes over a signed delegation point.

Opt-out cannot confirm an unsigned cut, so a forger may claim one a label higher or lower than the
real one. Its own point is then validly empty. But the points around it give the forgery away.
"""

from __future__ import annotations

from ideleg_twisted.dnssec.denial import Strength
from ideleg_twisted.dnssec.rdata import has_type
from ideleg_twisted.records import names, types
from ideleg_twisted.records.points import point_of
from ideleg_twisted.resolver.answers import Answer, Kind
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.interfaces import IReferral
from ideleg_twisted.resolver.results import Bogus
from ideleg_twisted.resolver.sources.ideleg.deleg_query import ask_for_point
from ideleg_twisted.resolver.sources.ideleg.purposes import DelegPurpose
from ideleg_twisted.resolver.sources.ideleg.registry import registry_of

_POINT_TYPES = (types.IDELEG, types.SVCB, types.CNAME)


async def find_false_cut(referral: IReferral, at_point: Answer | None) -> Bogus | None:
    """`at_point` gave no servers; it is None if the cut is too long to have a point."""
    if at_point is None:
        real = await _delegated_below(referral, referral.zone.apex)
    else:
        answer = await _behind_dname(referral, at_point)
        real = await _delegated_above(referral, answer)
        if not real and _may_have_descendants(answer):
            referral.limit_life(0)  # it is cleared for this one name only
            real = await _delegated_below(referral, referral.cut)
    if not real:
        return None
    return referral.refusal(f"a referral for {referral.child} passes over {names.to_text(real)}")


async def _delegated_above(referral: IReferral, absent: Answer) -> bytes | None:
    """The cut whose point is the closest encloser of an absent one."""
    if not (absent.encloser and _shows_records(absent)):
        return None
    missing = names.label_count(absent.name) - names.label_count(absent.encloser)
    cut = names.suffix(referral.cut, max(names.label_count(referral.cut) - missing, 0))
    if not names.is_below(cut, referral.zone.apex):
        return None
    found = await _at_point_of(referral, cut)
    return None if found and _means_legacy(found) else cut


async def _delegated_below(referral: IReferral, cut: bytes) -> bytes | None:
    """The first name on the way from `cut` to the one that was asked whose point has records."""
    zone = referral.zone
    while names.is_below(referral.asked, cut) and registry_of(zone).presence(zone) is not False:
        cut = names.step_towards(cut, referral.asked)
        if not (answer := await _at_point_of(referral, cut)):
            break
        if not _may_have_descendants(answer):
            return cut if answer.records and not _means_legacy(answer) else None
        if _shows_records(answer):
            return cut
    return None


async def _at_point_of(referral: IReferral, cut: bytes) -> Answer | None:
    """None if the cut has no point, or the zone no `_deleg`."""
    zone = referral.zone
    point = point_of(cut, zone.apex)
    answer = point and (await ask_for_point(zone, point, DelegPurpose.ROW_3)).answer
    if not answer or answer.encloser == zone.apex:
        return None
    return await _behind_dname(referral, answer)


async def _behind_dname(referral: IReferral, answer: Answer) -> Answer:
    """A DNAME moves all points to another zone, whose proofs then count."""
    for _ in range(referral.zone.resources.settings.limits.alias_steps):
        if answer.kind is not Kind.ALIAS or answer.records[0].rtype != types.DNAME:
            break
        answer = await referral.answer(answer.target, types.IDELEG, Purpose.ALIAS)
    return answer


def _may_have_descendants(answer: Answer) -> bool:
    is_read = answer.denial is not None and answer.denial.strength is not Strength.UNHASHED
    return answer.kind is Kind.NODATA and is_read and not answer.encloser


def _shows_records(answer: Answer) -> bool:
    """Whether a denial's bitmap, of the name or of its encloser, is that of a point in use."""
    bitmap = answer.denial.bitmap if answer.denial else b""
    return any(has_type(bitmap, rtype) for rtype in _POINT_TYPES)


def _means_legacy(answer: Answer) -> bool:
    """`IDELEG 0 .` protects nothing, and as a wildcard it matches names that are no cuts."""
    return answer.kind is Kind.DATA and all(r[:3] == bytes(3) for r in answer.records[0].rdatas)
