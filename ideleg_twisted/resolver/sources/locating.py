"""Establishing which zone a referral is from, and that its cut is real.

A source makes the name of its records from both. So a forged cut, one label off, would lead to
records that are validly absent, and thence to the forger's NS records.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

from ideleg_twisted.records import names, types
from ideleg_twisted.resolver.answers import Kind
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.results import (
    Bogus,
    CutProof,
    Proof,
    ResolutionError,
    Unanswered,
    bogus,
)
from ideleg_twisted.resolver.servers.replies import Reply, any_reply
from ideleg_twisted.resolver.sources.zone import Zone
from ideleg_twisted.resolver.validation.anchors import Trust
from ideleg_twisted.resolver.validation.validator import as_claimed

APEX_TIME_LIMIT = 1.9  # seconds


class Location(NamedTuple):
    """The first cut that a referral leads over, which need not be the one that it shows.

    An unsigned zone, or one with an anchor, may lie between. That may have a signed delegation
    of its own, which the referral must not get around.
    """

    parent: Zone
    cut: bytes
    proof: CutProof | None = None  # if locating the cut has taken that already
    has_chain_of_trust: bool = True


async def locate(asked: Zone, reply: Reply) -> Location | Bogus:
    if asked.lookup.checked or asked.apex not in asked.resources.settings.legacy_zones:
        return await _locate(asked, reply)
    # CD gets past a legacy zone whatever its state, as it does in a legacy resolver.
    with contextlib.suppress(ResolutionError):
        if not isinstance(location := await _locate(asked, reply), Bogus):
            return location
    return Location(asked, reply.child or asked.apex, has_chain_of_trust=False)


async def _locate(asked: Zone, reply: Reply) -> Location | Bogus:
    validator, lookup, cut = asked.zones.validator, asked.lookup, reply.child or asked.apex
    # Only then does CD get past a signed parent: a forger can make any zone look bogus.
    if not lookup.checked and await validator.root_has_always_failed(lookup, asked.apex):
        return Location(asked, cut, has_chain_of_trust=False)
    zone = await asked.with_trust()
    if zone.apex in (cut, names.parent(cut)):
        return Location(zone, cut)
    anchors = validator.anchors.between(zone.apex, cut)
    if not zone.is_signed:
        cut = next((anchor.zone for anchor in anchors if anchor.is_secure), cut)
        return Location(_hosted(zone, await _unsigned_parent(zone, reply, cut)), cut)
    first = anchors[0].zone if anchors else cut
    found = await validator.trust_by_ds(lookup, first)
    if anchors and found.zone != first and found.is_secure:  # the anchor is at no cut
        return Location(_hosted(zone, found.zone, found), cut, CutProof(Proof.UNPROVEN, math.inf))
    if found.parent is None or (found.zone != first and found.is_secure):
        return _no_such_cut(found, first)
    parent = _hosted(zone, found.parent, await validator.trust_in(lookup, found.parent))
    return Location(parent, found.zone, _proof_by(found))


async def prove_next_label(parent: Zone, cut: bytes) -> CutProof | Bogus:
    """What a signed parent shows about a cut directly below its apex."""
    finding = parent.zones.validator.trust_by_ds(parent.lookup, cut)
    found = await (finding if parent.lookup.checked else as_claimed(finding))
    if not isinstance(found, Bogus) and found.zone == cut:
        return _proof_by(found)
    if parent.lookup.checked and not isinstance(found, Bogus):
        return _no_such_cut(found, cut)
    return CutProof(Proof.UNPROVEN, 0)  # CD excuses the child's DS records, for this lookup


def _proof_by(found: Trust) -> CutProof:
    # A denial of DS is renewed by itself, and need not end the delegation.
    return CutProof(found.proof, found.expires if found.is_secure else math.inf)


def _no_such_cut(found: Trust, cut: bytes) -> Bogus:
    return bogus(found.zone, f"it has no delegation at {names.to_text(cut)}, as a referral claims")


def _hosted(zone: Zone, apex: bytes, trust: Trust | None = None) -> Zone:
    """A zone that the same servers host."""
    return Zone(zone.zones, zone.lookup, zone.cut, apex, trust)


async def _unsigned_parent(zone: Zone, reply: Reply, cut: bytes) -> bytes:
    """The apex of the zone that holds a cut, with no signatures to tell."""
    inner, non_cuts = names.parent(cut), zone.zones.delegations.non_cuts
    if inner == zone.apex:
        return inner
    # Records for the cut under a label of their own stand directly below the parent's apex.
    for rrset in reply.message.authority:
        for marked in names.ancestors(rrset.name):
            apex = names.parent(marked)
            is_for_cut = names.replace_suffix(rrset.name, marked, apex) == cut
            if is_for_cut and len(zone.apex) <= len(apex) < len(cut) < len(rrset.name):
                return apex
    if known := non_cuts.get((zone.apex, inner)):
        return known
    reply_to_soa = await zone.ask(inner, types.SOA, Purpose.APEX, any_reply, APEX_TIME_LIMIT)
    if isinstance(reply_to_soa, Unanswered) or not (answer := reply_to_soa.answer):
        return zone.apex
    soa = answer.records[0] if answer.kind is Kind.DATA else answer.soa
    non_cuts.put((zone.apex, inner), apex := soa.name if soa else zone.apex, answer.expires)
    return apex
