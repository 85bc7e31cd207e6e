"""Validating RRsets and answers with the keys of one zone (RFC 4035 §5.3 and §5.4)."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

from ideleg_twisted.dnssec import rdata
from ideleg_twisted.dnssec.denial import Denial, Proofs, Strength, read_proofs
from ideleg_twisted.dnssec.rdata import Signature
from ideleg_twisted.dnssec.verify import signed_data, signed_owner, verify_data
from ideleg_twisted.records import names, serials, types
from ideleg_twisted.records.rrset import RRset, describe
from ideleg_twisted.resolver.answers import PROOF_TYPES, Answer, Kind
from ideleg_twisted.resolver.budget import Budget
from ideleg_twisted.resolver.cache.ranges import ProvenRanges
from ideleg_twisted.resolver.cache.tables import ExpiringTable
from ideleg_twisted.resolver.clock import ResolverClock
from ideleg_twisted.resolver.results import Bogus, Security, bogus
from ideleg_twisted.resolver.settings import Dialect, ResolverSettings
from ideleg_twisted.wire.edns import ErrorCode

MAX_ATTEMPTS = 8  # for one RRset, however many signatures and colliding key tags it brings
_CHECKS_KEPT = 4096
_KEY_SETS_KEPT = 64

# These shape the zone, and no wildcard stands in for them (RFC 4592 §4).
_NEVER_EXPANDED = frozenset({types.SOA, types.DNSKEY, types.DS, types.DNAME, types.NSEC3})


def signers_of(answer: Answer) -> list[bytes]:
    rrsets = answer.records[:1] or answer.authority
    return list({rdata.signer_of(s): None for rrset in rrsets for s in rrset.signatures})


class Verifier:
    """The cryptography, remembered: the same proofs and SOA come in reply after reply."""

    def __init__(
        self,
        settings: ResolverSettings,
        dialect: Dialect,
        clock: ResolverClock,
        ranges: ProvenRanges | None = None,
    ) -> None:
        self.ranges = ranges
        self.referral_types = dialect.referral_types
        self._fixed_time = settings.validation_time
        self._clock = clock
        size = min(settings.limits.table_entries, _CHECKS_KEPT)
        self._genuine = ExpiringTable[bytes, bool](size, clock.now)

    def date_of(self, moment: float) -> int:
        fixed = self._fixed_time
        return int(self._clock.to_wall_time(moment)) if fixed is None else fixed

    def is_genuine(self, rrset: RRset, signature: Signature, dnskey: bytes, budget: Budget) -> bool:
        data = signed_data(rrset, signature)
        sizes = len(dnskey).to_bytes(4) + len(signature.value).to_bytes(4)
        digest = hashlib.sha256(sizes + dnskey + signature.value + data).digest()
        if not self._genuine.get(digest):
            budget.charge_signature(signature.signer)
            if not verify_data(data, signature.value, dnskey):
                return False
            self._genuine.put(digest, True, math.inf)
        return True


class _Valid(NamedTuple):
    signed_as: bytes  # the owner, or the wildcard that it was expanded from
    ttl: int  # the most that the signature allows


class _Evidence(NamedTuple):
    """An answer's authority section, less the proofs that are not valid."""

    authority: tuple[RRset, ...]
    proofs: Proofs
    ttl: float
    flaw: Bogus | None  # of the first proof that was left out


class ZoneKeys:
    """The keys of a zone, spending one budget."""

    def __init__(
        self, verifier: Verifier, budget: Budget, zone: bytes, dnskeys: Iterable[bytes]
    ) -> None:
        self._verifier = verifier
        self._budget = budget
        self._zone = zone
        self.dnskeys = tuple(dnskeys)
        self._keys = _by_tag_and_algorithm(self.dnskeys)

    def validate(self, answer: Answer, *, opt_out_denies_types: bool = True) -> Answer | Bogus:
        if answer.records:
            return self._validate_data(answer)
        return self._validate_denial(answer, opt_out_denies_types)

    def prove_types(self, claim: Answer) -> Answer | Bogus:
        """What a denial's proofs show of its name. The result denies no type in particular."""
        evidence = self._read_evidence(claim)
        if not (denial := evidence.proofs.types_at(claim.name)):
            cause = f"no NSEC or NSEC3 proof of the types at {names.to_text(claim.name)}"
            return evidence.flaw or bogus(self._zone, cause, ErrorCode.NSEC_MISSING)
        expires = min(claim.expires, claim.received + evidence.ttl)
        return claim._replace(authority=evidence.authority, expires=expires, denial=denial)

    def _validate_data(self, answer: Answer) -> Answer | Bogus:
        is_dname = answer.records[0].name != answer.name  # whose CNAME is of our own making
        ttl, authority, denial = math.inf, answer.authority[:0], None
        for rrset in answer.records[:1] if is_dname else answer.records:
            if isinstance(valid := self._verify(rrset, answer.received), Bogus):
                return valid
            ttl = min(ttl, valid.ttl)
            if valid.signed_as != rrset.name:
                evidence = self._read_evidence(answer)
                denial = evidence.proofs.expansion(rrset.name, names.parent(valid.signed_as))
                if not denial:
                    return evidence.flaw or self._unproven(answer, "a wildcard applies to")
                ttl, authority = min(ttl, evidence.ttl), evidence.authority
        return self._accepted(answer, answer.kind, authority, denial, ttl)

    def _validate_denial(self, answer: Answer, opt_out_denies_types: bool) -> Answer | Bogus:
        """A whole proof counts even if the rcode is wrong for it."""
        ttl = math.inf
        if soa := answer.soa:
            if isinstance(valid := self._verify(soa, answer.received), Bogus):
                return valid
            ttl = valid.ttl
        authority, proofs, proofs_ttl, flaw = self._read_evidence(answer)
        lenient = opt_out_denies_types and answer.kind is Kind.NODATA
        for kind in answer.kind, Kind.NODATA if answer.kind is Kind.NXDOMAIN else Kind.NXDOMAIN:
            if kind is Kind.NXDOMAIN:
                denial = proofs.name_error(answer.name)
            else:
                denial = proofs.no_data(answer.name, answer.rtype, opt_out_suffices=lenient)
            if denial:
                return self._accepted(answer, kind, authority, denial, min(ttl, proofs_ttl))
        return flaw or self._unproven(answer, "there is no")

    def _accepted(
        self,
        answer: Answer,
        kind: Kind,
        authority: tuple[RRset, ...],
        denial: Denial | None,
        ttl: float,
    ) -> Answer:
        is_proven = denial is None or denial.strength is Strength.PROVEN
        security = Security.SECURE if is_proven else Security.INSECURE  # RFC 5155 §9.2
        expires = min(answer.expires, answer.received + ttl)
        accepted = answer._replace(
            kind=kind,
            authority=authority,
            expires=expires,
            security=security,
            zone=self._zone,
            denial=denial,
        )
        if denial and (ranges := self._verifier.ranges):
            ranges.learn(accepted)
        return accepted

    def _unproven(self, answer: Answer, claim: str) -> Bogus:
        cause = f"no NSEC or NSEC3 proof that {claim} {describe(answer.name, answer.rtype)}"
        return bogus(self._zone, cause, ErrorCode.NSEC_MISSING)

    def _read_evidence(self, answer: Answer) -> _Evidence:
        kept, proofs, ttl, flaw = [], [], math.inf, None
        for rrset in answer.authority:
            if rrset.rtype in PROOF_TYPES:
                if self._zone not in map(rdata.signer_of, rrset.signatures):
                    continue  # it is another zone's, further along a chain of aliases
                if isinstance(valid := self._verify(rrset, answer.received), Bogus):
                    flaw = flaw or valid
                    continue
                # An NSEC record speaks for the name that was signed, whatever name it came under.
                proofs.append(RRset(valid.signed_as, *rrset[1:]))
                ttl = min(ttl, valid.ttl)
            kept.append(rrset)
        charge = partial(self._budget.charge_hashes, self._zone)
        read = read_proofs(self._zone, proofs, charge, self._verifier.referral_types)
        return _Evidence(tuple(kept), read, ttl, flaw)

    def _verify(self, rrset: RRset, received: float) -> _Valid | Bogus:
        now = self._verifier.date_of(received)
        code, flaw = ErrorCode.RRSIGS_MISSING, "has no signature by this zone"
        attempts = 0
        for signature in map(rdata.read_signature, rrset.signatures):
            if not self._may_cover(signature, rrset):
                continue
            keys = self._keys.get((signature.key_tag, signature.algorithm), [])
            life = serials.distance(now, signature.expiration)
            if not keys:
                if code is ErrorCode.RRSIGS_MISSING:
                    code = ErrorCode.DNSKEY_MISSING
                    flaw = f"is signed by key {signature.key_tag}, which is not a trusted one"
            elif life < 0:
                code = ErrorCode.SIGNATURE_EXPIRED
                flaw = f"has a signature that expired on {_date(now + life)}"
            elif (wait := serials.distance(now, signature.inception)) > 0:
                code = ErrorCode.SIGNATURE_NOT_YET_VALID
                flaw = f"has a signature that is not valid until {_date(now + wait)}"
            else:
                for dnskey in keys[: MAX_ATTEMPTS - attempts]:
                    attempts += 1
                    if self._verifier.is_genuine(rrset, signature, dnskey, self._budget):
                        ttl = min(rrset.ttl, signature.original_ttl, life)
                        return _Valid(signed_owner(rrset.name, signature), ttl)
                code, flaw = ErrorCode.DNSSEC_BOGUS, "has a signature that does not verify"
        return bogus(self._zone, f"{describe(rrset.name, rrset.rtype)} {flaw}", code)

    def _may_cover(self, signature: Signature, rrset: RRset) -> bool:
        if signature.signer != self._zone or not names.is_subdomain(rrset.name, self._zone):
            return False
        count = names.label_count(rrset.name)
        if signature.labels >= count:
            return signature.labels == count
        if signature.labels < names.label_count(self._zone):
            return False
        is_expanded = signed_owner(rrset.name, signature) != rrset.name
        return not (is_expanded and rrset.rtype in _NEVER_EXPANDED)


@lru_cache(_KEY_SETS_KEPT)
def _by_tag_and_algorithm(dnskeys: tuple[bytes, ...]) -> Mapping[tuple[int, int], list[bytes]]:
    keys: dict[tuple[int, int], list[bytes]] = {}
    for dnskey in filter(rdata.can_sign, dnskeys):
        keys.setdefault((rdata.key_tag(dnskey), dnskey[3]), []).append(dnskey)
    return keys


def _date(seconds: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(seconds))
