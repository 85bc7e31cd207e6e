"""The chain of trust: which keys a step must be signed with, if any (RFC 4035 §5)."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from ideleg_twisted.dnssec.denial import Strength
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import describe
from ideleg_twisted.resolver.anchors import Trust, usable_ds
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.replies import Reply, find
from ideleg_twisted.resolver.results import (
    BadReplyError,
    OutOfBudgetError,
    ResolutionError,
    Security,
)
from ideleg_twisted.resolver.signatures import ZoneKeys, signers_of
from ideleg_twisted.resolver.state import CutEvidence, State
from ideleg_twisted.resolver.steps import PROOF_TYPES, Kind, Step
from ideleg_twisted.resolver.work import Lookup, fault
from ideleg_twisted.wire.edns import ErrorCode

_SIGNERS_TRIED = 3


async def validate(lookup: Lookup, step: Step, zone: bytes) -> None:
    """Give a step that came from the servers of `zone` its security.

    Raises `BadReplyError` if the step is bogus, and another `ResolutionError` if the zone is.
    """
    name = names.parent(step.name) if step.rtype == types.DS else step.name
    owner = min(name, step.records[0].name, key=len) if step.records else name  # of a DNAME
    anchors = lookup.state.anchors
    anchor = anchors.closest(name)
    if not anchor.is_secure or len(anchor.zone) <= len(zone):
        await _validate_at(lookup, step, zone, owner)
        return
    # The servers of `zone` speak of a name under an anchor further down.
    signers = signers_of(step.records[:1] or step.authority)
    signer = max((s for s in signers if names.is_subdomain(owner, s)), key=len, default=owner)
    if len(signer) >= len(anchor.zone):
        await _validate_at(lookup, step, zone, owner)
        return
    # Only a secure proof that the anchor's zone does not exist can take the anchor's place.
    await _validate_at(lookup, step, zone, signer)
    existing = (step.denial and step.denial.encloser) or owner
    if step.security is not Security.SECURE or len(anchors.closest(existing).zone) > len(signer):
        cause = f"{describe(step.name, step.rtype)} has no signature under its trust anchor"
        raise BadReplyError(ErrorCode.RRSIGS_MISSING, fault(anchor.zone, cause).text)


async def _validate_at(lookup: Lookup, step: Step, zone: bytes, owner: bytes) -> None:
    # A server may also host zones further down, and one of those may have an anchor.
    anchor = lookup.state.anchors.closest(owner)
    trust = anchor if len(anchor.zone) >= len(zone) else await trust_in(lookup, zone)
    # Signatures on their own cannot be validated (RFC 4035 §2.2).
    if not trust.is_secure or (step.rtype == types.RRSIG and step.kind is Kind.DATA):
        _accept_unsigned(step, trust)
        return
    signers = [
        signer
        for signer in signers_of(step.records[:1] or step.authority)
        if names.is_subdomain(owner, signer) and len(signer) >= len(trust.zone)
    ]
    if not signers:
        await _excuse_unsigned(lookup, step, trust, owner)
        return
    *others, last = sorted(signers, key=len, reverse=True)[:_SIGNERS_TRIED]
    authority = step.authority
    for signer in others:
        with contextlib.suppress(BadReplyError):
            await _validate_as(lookup, step, trust, signer)
            return
        step.authority = authority
    await _validate_as(lookup, step, trust, last)


async def _validate_as(lookup: Lookup, step: Step, trust: Trust, signer: bytes) -> None:
    if signer != trust.zone:
        with _blamed_on_reply():
            trust = await trust_in(lookup, signer)
        if not trust.is_secure:
            _accept_unsigned(step, trust)
            return
    if step.rtype == types.DNSKEY and step.name == trust.zone:
        dnskeys = step.records[0].rdatas if step.kind is Kind.DATA else ()
        keys = ZoneKeys.entered_by(lookup.task, trust.zone, dnskeys, trust.entry_points)
    else:
        keys = await keys_of(lookup, trust)
    if step.is_negative:
        keys.check_denial(step)
    else:
        keys.check_data(step)


async def _excuse_unsigned(lookup: Lookup, step: Step, trust: Trust, owner: bytes) -> None:
    """Look for an unsigned zone between `trust` and a step that has no signature."""
    if (soa := step.soa) and names.is_subdomain(owner, soa.name):
        owner = soa.name
    name, found = trust.zone, trust
    with contextlib.suppress(BadReplyError), _blamed_on_reply():
        while names.is_below(owner, name) and found.is_secure and not found.is_dead_end:
            name = names.step_towards(name, owner)
            found = await trust_in(lookup, name)
    if found.is_secure:
        what = "the denial of " if step.is_negative else ""
        cause = f"{what}{describe(step.name, step.rtype)} has no signature by this zone"
        raise BadReplyError(ErrorCode.RRSIGS_MISSING, fault(found.zone, cause).text)
    _accept_unsigned(step, found)


def _accept_unsigned(step: Step, trust: Trust) -> None:
    step.security, step.zone = Security.INSECURE, trust.zone


@contextlib.contextmanager
def _blamed_on_reply() -> Iterator[None]:
    """For lookups that only this reply's claims have led to."""
    try:
        yield
    except OutOfBudgetError:
        raise
    except ResolutionError as error:
        raise BadReplyError(error.code, error.text) from None


async def keys_of(lookup: Lookup, trust: Trust) -> ZoneKeys:
    """The validated keys of a secure zone."""
    step = await lookup.step(trust.zone, types.DNSKEY, Purpose.KEYS)
    if step.kind is not Kind.DATA or step.security is not Security.SECURE:
        raise fault(trust.zone, "it has no valid DNSKEY records", ErrorCode.DNSKEY_MISSING)
    lookup.state.has_validated_root |= trust.zone == names.ROOT
    return ZoneKeys(lookup.task, trust.zone, step.records[0].rdatas)


def keep_evidence(state: State, referral: Reply) -> None:
    """Note what a referral says about DS records, which saves asking for them."""
    ds = referral.authority(referral.child, types.DS)
    records = (ds,) if ds else referral.proofs
    if state.settings.dnssec and records and records[0].signatures:
        ttl = min(state.limits.max_ttl, *[rrset.ttl for rrset in records])
        evidence = CutEvidence(referral.zone, records, referral.received)
        state.evidence.put(
            referral.child, evidence, referral.received + ttl, 1 + referral.size // 2048
        )


async def trust_in(lookup: Lookup, name: bytes) -> Trust:
    """The trust in the zone that has `name` as its apex, or else in the one that holds it."""
    anchor = lookup.state.anchors.closest(name)
    return anchor if anchor.zone == name else await trust_by_ds(lookup, name)


async def trust_by_ds(lookup: Lookup, name: bytes) -> Trust:
    """As `trust_in`, but what the zones above say counts even if `name` has an anchor."""
    state = lookup.state
    anchor = state.anchors.closest(names.parent(name))
    if not anchor.is_secure:
        return anchor
    if trust := state.trust.get(name):
        return trust
    trust = await trust_in(lookup, max(anchor.zone, state.known_zone(names.parent(name)), key=len))
    if trust.is_secure:
        step = await _step_from_evidence(lookup, name)
        step = step or await lookup.step(name, types.DS, Purpose.KEYS)
        trust = await _trust_from(lookup, step)
    state.trust.put(name, trust, trust.expires)
    return trust


async def _step_from_evidence(lookup: Lookup, name: bytes) -> Step | None:
    table = lookup.state.evidence
    if not (evidence := table.get(name)):
        return None
    ds = find(evidence.records, name, types.DS)
    kind, records = (Kind.DATA, (ds,)) if ds else (Kind.NODATA, ())
    proofs = tuple(rrset for rrset in evidence.records if rrset.rtype in PROOF_TYPES)
    step = Step(name, types.DS, kind, records, proofs, evidence.received, table.expiry(name))
    try:
        await validate(lookup, step, evidence.zone)
    except BadReplyError:
        return None  # asking for the DS records may find a better server
    finally:
        table.discard(name)
    if ds:
        lookup.state.answers.put(step)
    return step


async def _trust_from(lookup: Lookup, step: Step) -> Trust:
    """What the validated answer to a DS query means."""
    name, denial = step.name, step.denial
    if step.security is Security.SECURE and step.kind is Kind.DATA:
        return Trust(name, usable_ds(step.records[0].rdatas), step.expires, step.zone)
    if denial and (denial.shows_delegation or denial.strength is not Strength.PROVEN):
        return Trust(name, (), step.expires, step.zone, not denial.shows_delegation)
    # There is no cut here, or the zone around it is itself insecure.
    around = await trust_in(lookup, step.zone)
    is_dead_end = bool(denial and denial.encloser)
    return around._replace(expires=min(around.expires, step.expires), is_dead_end=is_dead_end)
