"""The digest of a whole zone (RFC 8976)."""

from __future__ import annotations

import hashlib

from ideleg_twisted.dnssec.canonical import signed_records, sort_key
from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import RRset, soa_serial
from ideleg_twisted.zone.content import ZoneContent, ZoneError

_SIMPLE = 1
_DIGESTS = {1: hashlib.sha384, 2: hashlib.sha512}


def is_supported(rdata: bytes) -> bool:
    return len(rdata) > 5 and rdata[4] == _SIMPLE and rdata[5] in _DIGESTS


def current_rdata(content: ZoneContent, rdata: bytes) -> bytes:
    """What a ZONEMD record of this scheme and hash should say about the zone as it is now."""
    digest = _DIGESTS[rdata[5]]()
    for name in sorted(content.nodes, key=sort_key):
        parts = []
        for _, rtype, ttl, rdatas, signatures in content.nodes[name]:
            if (name, rtype) != (content.origin, types.ZONEMD):
                parts.append((rtype, 0, signed_records(name, rtype, ttl, rdatas)))
                # Signatures sort by the type that they cover, and each has its own RRset's TTL.
                signed = signed_records(name, types.RRSIG, ttl, signatures)
                parts.append((types.RRSIG, rtype, signed))
        digest.update(b"".join([records for _, _, records in sorted(parts)]))
    return soa_serial(content.soa).to_bytes(4) + rdata[4:6] + digest.digest()


def recomputed(content: ZoneContent) -> RRset | None:
    """The apex's ZONEMD RRset, if it has one, brought up to date and unsigned."""
    if not (old := content.get(content.origin, types.ZONEMD)):
        return None
    for rdata in old.rdatas:
        if not is_supported(rdata):
            kind = f"scheme {int.from_bytes(rdata[4:5])} and hash {int.from_bytes(rdata[5:6])}"
            raise ZoneError(f"the ZONEMD record of {kind} cannot be recomputed: remove it")
    rdatas = dict.fromkeys(current_rdata(content, rdata) for rdata in old.rdatas)
    return RRset(old.name, old.rtype, old.ttl, tuple(rdatas))
