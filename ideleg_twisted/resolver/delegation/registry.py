"""The two facts of the draft's Table 1: which servers support IDELEG, which zones have `_deleg`."""

from __future__ import annotations

import math

from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import soa_minimum
from ideleg_twisted.resolver.state import Presence, State
from ideleg_twisted.resolver.steps import Kind, Step


def presence_in(state: State, zone: bytes, is_signed: bool) -> bool | None:
    """Whether a zone has `_deleg`; None if that is unknown."""
    known = _last_presence(state, zone, is_signed)
    return known.is_present if known and known.expires > state.now() else None


def was_absent(state: State, zone: bytes, is_signed: bool) -> bool:
    """Whether `_deleg` was absent when last heard of, which may have had a TTL of zero."""
    known = _last_presence(state, zone, is_signed)
    return known is not None and not known.is_present


def _last_presence(state: State, zone: bytes, is_signed: bool) -> Presence | None:
    known = state.presence.get(zone)
    is_hearsay = known and is_signed and not known.is_present and not known.is_validated
    return None if is_hearsay else known


def register_support(state: State, address: str, ttl: int) -> None:
    state.support.extend(address, True, _expiry(state, ttl))


def register_presence(state: State, zone: bytes, is_signed: bool, present: bool, ttl: int) -> None:
    known, presence = state.presence.get(zone), Presence(present, is_signed, _expiry(state, ttl))
    if known and known.expires > state.now():
        if known[:2] == presence[:2]:
            presence = max(known, presence)
        elif not present and not is_signed:
            return  # servers that mishandle empty non-terminals deny `_deleg` though it exists
    state.presence.put(zone, presence, math.inf)


def learn_presence(state: State, zone: bytes, is_signed: bool, step: Step) -> None:
    """Register what the answer for a delegation point shows about `_deleg`, if anything."""
    denial = step.denial
    if is_apex_wildcard(zone, step):
        register_presence(state, zone, True, False, denial_ttl(state, zone, step))
    elif not step.is_negative:
        register_presence(state, zone, is_signed, True, step.records[0].ttl)
    elif denial and (denial.encloser or step.kind is Kind.NODATA):
        register_presence(state, zone, True, denial.encloser != zone, denial_ttl(state, zone, step))


def is_apex_wildcard(zone: bytes, step: Step) -> bool:
    """Whether a point's records are provably those of `*.<apex>`, so that there is no `_deleg`."""
    return not step.is_negative and step.denial is not None and step.denial.encloser == zone


def denial_ttl(state: State, zone: bytes, step: Step) -> int:
    """The longer of the proofs' TTL and the SOA minimum, where that is known (draft §4.1, §5.1)."""
    ttls = [rrset.ttl for rrset in step.authority if rrset.rtype != types.SOA and step.denial]
    soa = step.soa
    if not soa and (cached := state.answers.get(zone, types.SOA, True, state.now())):
        soa = cached.records[0] if cached.kind is Kind.DATA else None
    return max([*ttls, soa_minimum(soa) if soa else 0])


def _expiry(state: State, ttl: int) -> float:
    return state.now() + min(ttl, state.limits.max_ttl)
