"""The chain of trust: which keys an answer must be signed with, if any (RFC 4035 §5).

A verdict on one reply is returned, as a validated `Answer` or as `Bogus`: another server may do
better. A `ResolutionError` is raised when the zone's own chain of trust cannot be had.
"""

from __future__ import annotations

from collections.abc import Awaitable

from ideleg_twisted.dnssec.denial import Strength
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import describe
from ideleg_twisted.resolver.answers import Answer, Kind
from ideleg_twisted.resolver.cache.answers import AnswerCache
from ideleg_twisted.resolver.cache.delegations import DelegationCache
from ideleg_twisted.resolver.cache.ranges import ProvenRanges
from ideleg_twisted.resolver.cache.tables import ExpiringTable
from ideleg_twisted.resolver.clock import ResolverClock
from ideleg_twisted.resolver.events import Purpose
from ideleg_twisted.resolver.lookup import Lookup
from ideleg_twisted.resolver.results import (
    Bogus,
    OutOfBudgetError,
    Proof,
    ResolutionError,
    Security,
    bogus,
    fault,
)
from ideleg_twisted.resolver.servers.replies import Reply
from ideleg_twisted.resolver.settings import Dialect, ResolverSettings
from ideleg_twisted.resolver.validation.anchors import Anchors, Trust, usable_ds
from ideleg_twisted.resolver.validation.signatures import Verifier, ZoneKeys, signers_of
from ideleg_twisted.wire.edns import ErrorCode

_SIGNERS_TRIED = 3
_CLAIMS_KEPT = 4096  # each only bridges a moment


class Validator:
    def __init__(
        self,
        settings: ResolverSettings,
        dialect: Dialect,
        clock: ResolverClock,
        anchors: Anchors,
        answers: AnswerCache,
        delegations: DelegationCache,
        ranges: ProvenRanges | None,
    ) -> None:
        size = settings.limits.table_entries
        self.anchors = anchors
        self._is_on = settings.dnssec
        self._dialect = dialect
        self._answers = answers
        self._known_zone = delegations.known_zone
        self._verifier = Verifier(settings, dialect, clock, ranges)
        self._trust = ExpiringTable[bytes, Trust](size, clock.now)
        # What referrals claim about DS records, not yet validated. `zone` is the one that gave it.
        self._claims = ExpiringTable[bytes, Answer](min(size, _CLAIMS_KEPT), clock.now)
        self._has_validated_root = False

    async def validate(self, lookup: Lookup, answer: Answer, zone: bytes) -> Answer | Bogus:
        """The verdict on an answer that came from the servers of `zone`."""
        name = self._dialect.held_with(answer.name, answer.rtype)
        owner = min(name, answer.records[0].name, key=len) if answer.records else name  # a DNAME's
        signers = [s for s in signers_of(answer) if names.is_subdomain(owner, s)]
        signer, anchor = max(signers, key=len, default=owner), self.anchors.closest(name)
        if not anchor.is_secure or len(anchor.zone) <= max(len(zone), len(signer)):
            return await self._validate_at(lookup, answer, zone, owner, signers)
        # A zone above an anchor speaks of a name under it. Only a secure proof that the anchor's
        # zone does not exist can take the anchor's place.
        verdict = await self._validate_at(lookup, answer, zone, signer, signers)
        if isinstance(verdict, Bogus):
            return verdict
        around = self.anchors.closest(verdict.encloser or owner)
        if verdict.security is Security.SECURE and len(around.zone) <= len(signer):
            return verdict
        cause = f"{describe(answer.name, answer.rtype)} has no signature under its trust anchor"
        return bogus(anchor.zone, cause, ErrorCode.RRSIGS_MISSING)

    async def trust_in(self, lookup: Lookup, name: bytes) -> Trust:
        """The trust in the zone that has `name` as its apex, or else in the one that holds it."""
        anchor = self.anchors.closest(name)
        return anchor if anchor.zone == name else await self.trust_by_ds(lookup, name)

    async def trust_by_ds(self, lookup: Lookup, name: bytes) -> Trust:
        """As `trust_in`, but what the zones above say counts even if `name` has an anchor."""
        anchor = self.anchors.closest(parent := names.parent(name))
        if not anchor.is_secure:
            return anchor
        if trust := self._trust.get(name):
            return trust
        trust = await self.trust_in(lookup, max(anchor.zone, self._known_zone(parent), key=len))
        if trust.is_secure:
            trust = await self._trust_from(lookup, await self._ds_of(lookup, name))
        self._trust.put(name, trust, trust.expires)
        return trust

    async def keys_of(self, lookup: Lookup, trust: Trust) -> ZoneKeys:
        """The validated keys of a secure zone."""
        answer = self._answers.get(trust.zone, types.DNSKEY, True, lookup.budget.clock.now())
        answer = answer or await lookup.answer(trust.zone, types.DNSKEY, Purpose.KEYS)
        if answer.kind is not Kind.DATA or answer.security is not Security.SECURE:
            raise fault(trust.zone, "it has no valid DNSKEY records", ErrorCode.DNSKEY_MISSING)
        self._has_validated_root |= trust.zone == names.ROOT
        return ZoneKeys(self._verifier, lookup.budget, trust.zone, answer.records[0].rdatas)

    def fetch_keys_ahead(self, lookup: Lookup, zone: bytes) -> None:
        """Ask for the keys of a zone that looks signed, beside a query whose reply needs them."""
        now = lookup.budget.clock.now()
        if self._looks_signed(zone) and not self._answers.get(zone, types.DNSKEY, True, now):
            lookup.start_ahead(zone, types.DNSKEY, Purpose.KEYS)

    async def root_has_always_failed(self, lookup: Lookup, zone: bytes) -> bool:
        """Whether a zone's anchor is the root's, and has never held, as with a wrong clock."""
        root = self.anchors.closest(zone)
        if self._has_validated_root or root.zone != names.ROOT or not root.is_secure:
            return False
        try:
            await self.keys_of(lookup, root)
        except ResolutionError as error:
            if not error.is_bogus:
                raise
            return True
        return False

    def note_referral(self, referral: Reply) -> None:
        """Keep what a referral says about DS records, which saves asking for them."""
        ds = referral.authority(referral.child, types.DS)
        records = (ds,) if ds else referral.proofs
        if self._is_on and records and records[0].signatures:
            ttl = min(referral.limits.max_ttl, *[rrset.ttl for rrset in records])
            kind, data, proofs = (Kind.DATA, records, ()) if ds else (Kind.NODATA, (), records)
            times = referral.received, referral.received + ttl
            claim = Answer(referral.child, types.DS, kind, data, proofs, *times, zone=referral.zone)
            self._claims.put(claim.name, claim, claim.expires, weight=1 + referral.size // 2048)

    def known_security(self, zone: bytes) -> Security:
        """A zone's security as far as it is known without a query."""
        for name in names.ancestors(zone) if self._is_on else ():
            anchor = self.anchors.closest(name)
            trust = anchor if anchor.zone == name else self._trust.get(name)
            if trust and (name == zone or not trust.is_secure):
                return Security.SECURE if trust.is_secure else Security.INSECURE
            if anchor.zone == name:
                break
        return Security.UNCHECKED

    def flush(self, name: bytes) -> None:
        for table in self._trust, self._claims:
            table.discard_if(lambda zone: names.is_subdomain(zone, name))

    def _looks_signed(self, zone: bytes) -> bool:
        """A guess, which may rest on DS records that are yet to be validated."""
        anchor = self.anchors.closest(zone)
        if anchor.zone == zone or not anchor.is_secure:
            return anchor.is_secure
        if trust := self._trust.get(zone):
            return trust.is_secure and trust.zone == zone
        claim = self._claims.get(zone)
        has_ds = bool(claim and claim.records and usable_ds(claim.records[0].rdatas))
        return has_ds and self.known_security(zone) is not Security.INSECURE

    async def _validate_at(
        self, lookup: Lookup, answer: Answer, zone: bytes, owner: bytes, signers: list[bytes]
    ) -> Answer | Bogus:
        # A server may also host zones further down, and one of those may have an anchor.
        anchor = self.anchors.closest(owner)
        trust = anchor if len(anchor.zone) >= len(zone) else await self.trust_in(lookup, zone)
        # Signatures on their own cannot be validated (RFC 4035 §2.2).
        if not trust.is_secure or (answer.rtype == types.RRSIG and answer.kind is Kind.DATA):
            return _insecure(answer, trust)
        signers = sorted((s for s in signers if len(s) >= len(trust.zone)), key=len, reverse=True)
        if not signers:
            return await self._validate_unsigned(lookup, answer, trust, owner)
        for signer in signers[:_SIGNERS_TRIED]:
            verdict = await self._validate_signed(lookup, answer, trust, signer)
            if not isinstance(verdict, Bogus):
                break
        return verdict

    async def _validate_signed(
        self, lookup: Lookup, answer: Answer, trust: Trust, signer: bytes
    ) -> Answer | Bogus:
        if signer != trust.zone:
            if isinstance(claimed := await as_claimed(self.trust_in(lookup, signer)), Bogus):
                return claimed
            if not (trust := claimed).is_secure:
                return _insecure(answer, trust)
        if answer.rtype != types.DNSKEY or answer.name != trust.zone:
            return (await self.keys_of(lookup, trust)).validate(answer)
        dnskeys = answer.records[0].rdatas if answer.kind is Kind.DATA else ()
        if not (vouched := trust.vouched_for(dnskeys, lookup.budget)):
            cause = "no DNSKEY matches its DS or trust anchor"
            return bogus(trust.zone, cause, ErrorCode.DNSKEY_MISSING)
        return ZoneKeys(self._verifier, lookup.budget, trust.zone, vouched).validate(answer)

    async def _validate_unsigned(
        self, lookup: Lookup, answer: Answer, trust: Trust, owner: bytes
    ) -> Answer | Bogus:
        """Look for an unsigned zone between `trust` and an answer that has no signature."""
        if (soa := answer.soa) and names.is_subdomain(owner, soa.name):
            owner = soa.name
        name = trust.zone
        while names.is_below(owner, name) and trust.name_exists:
            name = names.step_towards(name, owner)
            if isinstance(found := await as_claimed(self.trust_in(lookup, name)), Bogus):
                if found.code is ErrorCode.NO_REACHABLE_AUTHORITY:
                    return found  # whether it needs a signature is not known
                break
            if not (trust := found).is_secure:
                return _insecure(answer, trust)
        what = "the denial of " * answer.is_negative + describe(answer.name, answer.rtype)
        return bogus(trust.zone, f"{what} has no signature by this zone", ErrorCode.RRSIGS_MISSING)

    async def _ds_of(self, lookup: Lookup, name: bytes) -> Answer:
        """The validated DS records or their denial: from the referral, or else by asking."""
        if claim := self._claims.get(name):
            try:
                verdict = await self.validate(lookup, claim, claim.zone)
            finally:
                self._claims.discard(name)
            if not isinstance(verdict, Bogus):
                if verdict.records:
                    self._answers.put(verdict)
                return verdict
        return await lookup.answer(name, types.DS, Purpose.KEYS)

    async def _trust_from(self, lookup: Lookup, ds: Answer) -> Trust:
        """What the validated answer to a DS query means."""
        if ds.security is Security.SECURE and ds.kind is Kind.DATA:
            entry_points = usable_ds(ds.records[0].rdatas)
            proof = Proof.SECURE if entry_points else Proof.INSECURE
            return Trust(ds.name, proof, entry_points, ds.expires, ds.zone)
        if ds.denial and ds.denial.shows_delegation:
            return Trust(ds.name, Proof.INSECURE, (), ds.expires, ds.zone)
        if ds.denial and ds.denial.strength is not Strength.PROVEN:
            return Trust(ds.name, Proof.UNPROVEN, (), ds.expires, ds.zone)
        # There is no cut here, or the zone around it is itself insecure.
        around = await self.trust_in(lookup, ds.zone)
        return around._replace(expires=min(around.expires, ds.expires), name_exists=not ds.encloser)


async def as_claimed(finding: Awaitable[Trust]) -> Trust | Bogus:
    """For a zone that only one reply's claims have led to, a failure is that reply's fault."""
    try:
        return await finding
    except OutOfBudgetError:
        raise
    except ResolutionError as error:
        return Bogus(error.code, error.text)


def _insecure(answer: Answer, trust: Trust) -> Answer:
    return answer._replace(security=Security.INSECURE, zone=trust.zone)
