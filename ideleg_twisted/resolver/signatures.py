"""Validating RRsets and steps with the keys of one zone (RFC 4035 §5.3 and §5.4)."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Iterable, Sequence
from functools import partial

from ideleg_twisted.dnssec import rdata
from ideleg_twisted.dnssec.denial import Denial, Proofs, Strength, read_proofs
from ideleg_twisted.dnssec.rdata import Signature
from ideleg_twisted.dnssec.verify import signed_data, signed_owner, verify_data
from ideleg_twisted.records import names, serials, types
from ideleg_twisted.records.rrset import RRset, describe
from ideleg_twisted.resolver.results import BadReplyError, Security
from ideleg_twisted.resolver.steps import PROOF_TYPES, Kind, Step
from ideleg_twisted.resolver.work import Task
from ideleg_twisted.wire.edns import ErrorCode

MAX_ATTEMPTS = 8  # for one RRset, however many signatures and colliding key tags it brings

# These shape the zone, and no wildcard stands in for them (RFC 4592 §4).
_NEVER_EXPANDED = frozenset({types.SOA, types.DNSKEY, types.DS, types.DNAME, types.NSEC3})


def signers_of(rrsets: Iterable[RRset]) -> list[bytes]:
    found = {rdata.signer_of(s): None for rrset in rrsets for s in rrset.signatures}
    return list(found)


class ZoneKeys:
    """The keys of a zone, spending one task's budget. Its methods raise `BadReplyError`."""

    def __init__(self, task: Task, zone: bytes, dnskeys: Iterable[bytes]) -> None:
        self.zone = zone
        self._task = task
        self._keys: dict[tuple[int, int], list[bytes]] = {}
        for dnskey in filter(rdata.can_sign, dnskeys):
            self._keys.setdefault((rdata.key_tag(dnskey), dnskey[3]), []).append(dnskey)

    @classmethod
    def entered_by(
        cls, task: Task, zone: bytes, dnskeys: Iterable[bytes], entry_points: Sequence[bytes]
    ) -> ZoneKeys:
        """Just those keys that the parent's DS records vouch for (RFC 4035 §5.2)."""
        vouched = []
        heads = {ds[:4] for ds in entry_points}
        for dnskey in filter(rdata.can_sign, dnskeys):
            head = rdata.key_tag(dnskey).to_bytes(2) + dnskey[3:4]
            for digest_type in rdata.DS_DIGESTS:
                if head + bytes([digest_type]) in heads:
                    task.charge_hashes(zone, 1)
                    if rdata.make_ds(zone, dnskey, digest_type) in entry_points:
                        vouched.append(dnskey)
                        break
        keys = cls(task, zone, vouched)
        if not vouched:
            raise keys.bogus(ErrorCode.DNSKEY_MISSING, "no DNSKEY matches its DS or trust anchor")
        return keys

    def bogus(self, code: ErrorCode, cause: str) -> BadReplyError:
        return BadReplyError(code, f"{names.to_text(self.zone)}: {cause}")

    def check_data(self, step: Step) -> None:
        """Validate a step that has records."""
        offered, step.authority = step.authority, ()
        for rrset in _signed_part(step):
            signature = self._verify(rrset, step)
            source = signed_owner(rrset.name, signature)
            if source == rrset.name:
                continue
            step.authority = offered
            proofs, flaw = self._read_proofs(step)
            step.denial = proofs.expansion(rrset.name, names.parent(source))
            if not step.denial:
                raise flaw or self._unproven(step, "a wildcard applies to")
        self._accept(step)

    def check_denial(self, step: Step, *, opt_out_suffices: bool = True) -> None:
        """Validate a negative step. A whole proof counts even if the rcode is wrong for it."""
        if soa := step.soa:
            self._verify(soa, step)
        proofs, flaw = self._read_proofs(step)
        lenient = opt_out_suffices and step.kind is Kind.NODATA
        claims = {
            Kind.NXDOMAIN: partial(proofs.name_error, step.name),
            Kind.NODATA: partial(proofs.no_data, step.name, step.rtype, opt_out_suffices=lenient),
        }
        for kind in sorted(claims, key=lambda kind: kind is not step.kind):
            if denial := claims[kind]():
                step.kind, step.denial = kind, denial
                self._accept(step)
                return
        raise flaw or self._unproven(step, "there is no")

    def _accept(self, step: Step) -> None:
        denial: Denial | None = step.denial
        is_proven = denial is None or denial.strength is Strength.PROVEN
        step.security = Security.SECURE if is_proven else Security.INSECURE  # RFC 5155 §9.2
        step.zone = self.zone

    def _unproven(self, step: Step, claim: str) -> BadReplyError:
        cause = f"no NSEC or NSEC3 proof that {claim} {describe(step.name, step.rtype)}"
        return self.bogus(ErrorCode.NSEC_MISSING, cause)

    def _read_proofs(self, step: Step) -> tuple[Proofs, BadReplyError | None]:
        """Read a step's valid proofs and drop the others; also give the first one's flaw."""
        kept, valid, flaw = [], [], None
        for rrset in step.authority:
            if rrset.rtype in PROOF_TYPES:
                if self.zone not in signers_of([rrset]):
                    continue  # it is another zone's, further along a chain of aliases
                try:
                    signature = self._verify(rrset, step)
                except BadReplyError as error:
                    flaw = flaw or error
                    continue
                # An NSEC record speaks for the name that was signed, whatever name it came under.
                valid.append(rrset._replace(name=signed_owner(rrset.name, signature)))
            kept.append(rrset)
        step.authority = tuple(kept)
        return read_proofs(self.zone, valid, partial(self._task.charge_hashes, self.zone)), flaw

    def _verify(self, rrset: RRset, step: Step) -> Signature:
        """A valid signature over an RRset, whose life then bounds the step's."""
        state = self._task.state
        if (now := state.settings.validation_time) is None:
            now = int(state.time.to_wall_time(step.received))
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
                    if self._is_genuine(rrset, signature, dnskey):
                        step.limit_ttl(min(rrset.ttl, signature.original_ttl, life))
                        return signature
                code, flaw = ErrorCode.DNSSEC_BOGUS, "has a signature that does not verify"
        raise self.bogus(code, f"{describe(rrset.name, rrset.rtype)} {flaw}")

    def _may_cover(self, signature: Signature, rrset: RRset) -> bool:
        if signature.signer != self.zone or not names.is_subdomain(rrset.name, self.zone):
            return False
        count = names.label_count(rrset.name)
        if signature.labels >= count:
            return signature.labels == count
        if signature.labels < names.label_count(self.zone):
            return False
        return (
            rrset.rtype not in _NEVER_EXPANDED or signed_owner(rrset.name, signature) == rrset.name
        )

    def _is_genuine(self, rrset: RRset, signature: Signature, dnskey: bytes) -> bool:
        # The same proofs, wildcards and SOA come with reply after reply.
        data, verified = signed_data(rrset, signature), self._task.state.verified
        sizes = len(dnskey).to_bytes(4) + len(signature.value).to_bytes(4)
        digest = hashlib.sha256(sizes + dnskey + signature.value + data).digest()
        if verified.get(digest):
            return True
        self._task.charge_signature(self.zone)
        if not verify_data(data, signature.value, dnskey):
            return False
        verified.put(digest, True, math.inf)
        return True


def _signed_part(step: Step) -> Sequence[RRset]:
    """A step's records, less the CNAME that we made from a DNAME."""
    return step.records if step.records[0].name == step.name else step.records[:1]


def _date(seconds: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(seconds))
