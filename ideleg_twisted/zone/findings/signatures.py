"""Whether a signed zone's signatures hold, now and for some days to come."""

from __future__ import annotations

from ideleg_twisted.dnssec.keys import is_revoked
from ideleg_twisted.dnssec.rdata import Signature, key_tag, read_signature
from ideleg_twisted.dnssec.signing import signed_label_count
from ideleg_twisted.dnssec.verify import SUPPORTED_ALGORITHMS, verify_signature
from ideleg_twisted.records import names, serials, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.files.rdata_writer import time_text
from ideleg_twisted.zone.findings.collector import ERROR, WARNING, Findings, title
from ideleg_twisted.zone.outline import Outline
from ideleg_twisted.zone.progress import Track
from ideleg_twisted.zone.signing import zonemd
from ideleg_twisted.zone.signing.denial_records import is_signable
from ideleg_twisted.zone.signing.key_records import adt_fault, zone_keys

EXPIRY_WARNING = 7 * 86400

_UNTIMELY = {
    "signature-expired": (ERROR, "expired"),
    "signature-not-yet-valid": (ERROR, "is not valid until"),
    "signature-expiring": (WARNING, "expires"),
}


def check_signatures(zone: Outline, now: int, findings: Findings, track: Track) -> None:
    dnskeys = zone.content.get(zone.origin, types.DNSKEY)
    if not dnskeys:
        findings.error("no-dnskey", zone.content.soa, "the zone is signed but has no DNSKEY record")
        return
    if zone.deleg and (fault := adt_fault(zone.content)):
        findings.warning("no-adt", dnskeys, fault)
    checker = _SignatureChecker(zone.content, dnskeys, now, findings)
    for rrset in track(list(zone.content.rrsets()), "Checking signatures"):
        if is_signable(zone, rrset):
            checker.check(rrset)
        elif rrset.signatures:
            message = f"{title(rrset)} is signed, but the zone is not authoritative for it"
            findings.warning("stray-signature", rrset, message, rrset.signatures[0])
    checker.report_untimely()


def check_digest(content: ZoneContent, findings: Findings) -> None:
    if not (digests := content.get(content.origin, types.ZONEMD)):
        return
    for rdata in digests.rdatas:
        if not zonemd.is_supported(rdata):
            findings.warning("zonemd", digests, "this kind of ZONEMD cannot be checked", rdata)
        elif zonemd.current_rdata(content, rdata) != rdata:
            findings.error("zonemd", digests, "the ZONEMD record does not match the zone", rdata)


class _SignatureChecker:
    def __init__(self, content: ZoneContent, dnskeys: RRset, now: int, findings: Findings) -> None:
        self._apex = content.origin
        self._now = now
        self._findings = findings
        self._keys: dict[tuple[int, int], list[bytes]] = {}
        for dnskey in zone_keys(content):
            self._keys.setdefault((dnskey[3], key_tag(dnskey)), []).append(dnskey)
        self._revoked = {
            name: keys[0] for name, keys in self._keys.items() if all(map(is_revoked, keys))
        }
        self._algorithms = {algorithm for algorithm, _ in self._keys.keys() - self._revoked.keys()}
        self._untimely: dict[str, list[tuple[int, RRset, bytes]]] = {}
        for algorithm in sorted(self._algorithms - set(SUPPORTED_ALGORITHMS)):
            message = f"signatures of algorithm {algorithm} cannot be checked"
            findings.warning("unknown-algorithm", dnskeys, message)

    def check(self, rrset: RRset) -> None:
        if not rrset.signatures:
            self._findings.error("no-signature", rrset, f"{title(rrset)} is not signed")
            return
        signatures = {rdata: read_signature(rdata) for rdata in rrset.signatures}
        known = {
            rdata: signature
            for rdata, signature in signatures.items()
            if (signature.algorithm, signature.key_tag) in self._keys
        }
        for rdata, signature in signatures.items():
            by = f"the signature over {title(rrset)} by key {signature.key_tag}"
            if rdata not in known:
                report = self._findings.warning if known else self._findings.error
                report("unknown-key", rrset, f"{by} matches no DNSKEY record", rdata)
            elif fault := self._fault_of(rrset, rdata, signature):
                self._findings.error("bad-signature", rrset, f"{by} {fault}", rdata)
            else:
                self._note_time(rrset, rdata, signature)
                if signature.original_ttl != rrset.ttl:
                    message = f"{by} was made for the TTL {signature.original_ttl}, not {rrset.ttl}"
                    self._findings.warning("signature-ttl", rrset, message, rdata)
        signers = {(signature.algorithm, signature.key_tag) for signature in known.values()}
        if (rrset.name, rrset.rtype) == (self._apex, types.DNSKEY):
            for algorithm, tag in self._revoked.keys() - signers:
                message = f"the key {tag} does not sign its own revocation (RFC 5011 §2.1)"
                self._findings.warning("revoked-key", rrset, message, self._revoked[algorithm, tag])
        usable = {algorithm for algorithm, _ in signers - self._revoked.keys()}
        if known and not usable:
            message = f"{title(rrset)} is signed by revoked keys only"
            self._findings.error("revoked-key", rrset, message)
        elif known and (missing := self._algorithms - usable):
            message = f"{title(rrset)} has no signature of algorithm {min(missing)} (RFC 4035 §2.2)"
            self._findings.warning("no-signature", rrset, message)

    def report_untimely(self) -> None:
        """A zone's signatures age together, so each kind is one finding, at its earliest case."""
        for code, cases in self._untimely.items():
            severity, verb = _UNTIMELY[code]
            moment, rrset, rdata = min(cases, key=lambda case: case[0])
            more = f", and {len(cases) - 1} more are like it" if len(cases) > 1 else ""
            message = f"the signature over {title(rrset)} {verb} {time_text(moment)} UTC{more}"
            self._findings.add(severity, code, rrset, message, rdata)

    def _fault_of(self, rrset: RRset, rdata: bytes, signature: Signature) -> str | None:
        if signature.signer != self._apex:
            return f"names {names.to_text(signature.signer)} as its signer"
        if signature.labels != signed_label_count(rrset.name):
            return "has the wrong number of labels"
        keys = self._keys[signature.algorithm, signature.key_tag]
        if signature.algorithm in SUPPORTED_ALGORITHMS and not any(
            verify_signature(rrset, rdata, dnskey) for dnskey in keys
        ):
            return "does not verify: the records have changed since signing, or it is damaged"
        return None

    def _note_time(self, rrset: RRset, rdata: bytes, signature: Signature) -> None:
        left = serials.distance(self._now, signature.expiration)
        if left < 0:
            code, moment = "signature-expired", signature.expiration
        elif serials.distance(self._now, signature.inception) > 0:
            code, moment = "signature-not-yet-valid", signature.inception
        elif left < EXPIRY_WARNING:
            code, moment = "signature-expiring", signature.expiration
        else:
            return
        self._untimely.setdefault(code, []).append((moment, rrset, rdata))
