"""The two facts of the draft's Table 1: which servers support IDELEG, which zones have `_deleg`."""

from __future__ import annotations

from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import soa_minimum
from ideleg_twisted.resolver.state import Presence, State
from ideleg_twisted.resolver.steps import Kind, Step


def presence_in(state: State, zone: bytes, is_signed: bool) -> bool | None:
    """Whether a zone has `_deleg`; None if that is unknown."""
    known = state.presence.get(zone)
    if known is None or (is_signed and not known.is_present and not known.is_validated):
        return None
    return known.is_present


def register_support(state: State, address: str, ttl: int) -> None:
    state.support.extend(address, True, _expiry(state, ttl))


def register_presence(state: State, zone: bytes, is_signed: bool, present: bool, ttl: int) -> None:
    known, presence = state.presence.get(zone), Presence(present, is_signed)
    if known == presence:
        state.presence.extend(zone, presence, _expiry(state, ttl))
    # Servers that mishandle empty non-terminals deny `_deleg` though names below it exist.
    elif present or is_signed or not known:
        state.presence.put(zone, presence, _expiry(state, ttl))


def learn_presence(state: State, zone: bytes, is_signed: bool, step: Step) -> None:
    """Register what the answer for a delegation point shows about `_deleg`, if anything."""
    denial = step.denial
    if is_apex_wildcard_alias(zone, step):
        register_presence(state, zone, True, False, denial_ttl(state, zone, step))
    elif not step.is_negative:
        register_presence(state, zone, is_signed, True, step.records[0].ttl)
    elif denial and (denial.encloser or step.kind is Kind.NODATA):
        register_presence(state, zone, True, denial.encloser != zone, denial_ttl(state, zone, step))


def is_apex_wildcard_alias(zone: bytes, step: Step) -> bool:
    """Whether a point's CNAME is provably that of `*.<apex>`, so that there is no `_deleg`."""
    return step.kind is Kind.ALIAS and step.denial is not None and step.denial.encloser == zone


def denial_ttl(state: State, zone: bytes, step: Step) -> int:
    """The longer of the proofs' TTL and the SOA minimum, where that is known (draft §4.1, §5.1)."""
    ttls = [rrset.ttl for rrset in step.authority if rrset.rtype != types.SOA and step.denial]
    soa = step.soa
    if not soa and (cached := state.answers.get(zone, types.SOA, True, state.now())):
        soa = cached.records[0] if cached.kind is Kind.DATA else None
    return max([*ttls, soa_minimum(soa) if soa else 0])


def _expiry(state: State, ttl: int) -> float:
    return state.now() + min(ttl, state.limits.max_ttl)
