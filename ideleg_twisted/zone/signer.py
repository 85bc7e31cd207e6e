"""Signing a whole zone (RFC 4035 §2, RFC 5155 §7.1)."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence

from ideleg_twisted.dnssec.keys import SigningKey
from ideleg_twisted.dnssec.signing import sign_rrset
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset, negative_ttl
from ideleg_twisted.zone import denial_records, zonemd
from ideleg_twisted.zone.content import ZoneContent, ZoneError
from ideleg_twisted.zone.index import Zone
from ideleg_twisted.zone.progress import Track, untracked
from ideleg_twisted.zone.synthesis import add_legacy_delegations

VALIDITY = 30 * 86400
CLOCK_SKEW = 3600  # signatures hold from this long ago, for validators whose clocks are behind

_CDS, _CDNSKEY = 59, 60
_SIGNED_BY_KSK = frozenset({types.DNSKEY, _CDS, _CDNSKEY})  # RFC 7344 §4.1
_REPLACED = denial_records.MADE_BY_SIGNING | {types.NSEC3PARAM}


def sign_zone(
    content: ZoneContent,
    keys: Sequence[SigningKey],
    *,
    nsec3: bool = False,
    opt_out: bool = False,
    salt: bytes = b"",
    iterations: int = 0,
    inception: int | None = None,
    expiration: int | None = None,
    track: Track = untracked,
) -> ZoneContent:
    """A signed copy, with the NS records and glue that IDELEG implies. Raises `ZoneError`.

    Earlier signatures and denial records are replaced, and a ZONEMD is recomputed. DNSKEY records
    that are there already stay. `opt_out` implies `nsec3`.
    """
    now = int(time.time())
    start = now - CLOCK_SKEW if inception is None else inception
    end = max(now, start) + VALIDITY if expiration is None else expiration
    apex = content.origin
    key_signers, data_signers = _roles(keys, apex)

    def sign(rrset: RRset) -> RRset:
        signers = (
            key_signers if rrset.rtype in _SIGNED_BY_KSK and rrset.name == apex else data_signers
        )
        return sign_rrset(rrset, signers, start, end)

    signed = without_signatures(content)
    add_legacy_delegations(signed)
    publish_keys(signed, [key.dnskey for key in keys])
    ttl = negative_ttl(signed.soa)  # RFC 9077 §3
    if nsec3 or opt_out:
        parameters = denial_records.nsec3_parameters(salt, iterations)
        signed.put(RRset(apex, types.NSEC3PARAM, ttl, (parameters,)))
    zone = Zone(signed.copy())
    owners = denial_records.types_by_name(zone)
    if nsec3 or opt_out:
        chain = denial_records.nsec3_records(owners, apex, ttl, salt, iterations, opt_out)
    else:
        chain = denial_records.nsec_records(owners, ttl)
    signable = [rrset for rrset in signed.rrsets() if denial_records.is_signable(zone, rrset)]
    for rrset in track([*signable, *chain], "Signing"):
        signed.put(sign(rrset))
    if digest := zonemd.recomputed(signed):
        signed.put(sign(digest))
    return signed


def without_signatures(content: ZoneContent) -> ZoneContent:
    """A copy with no RRSIG, NSEC, NSEC3 or NSEC3PARAM records."""
    bare = ZoneContent(content.origin)
    for name, node in content.nodes.items():
        kept = [
            rrset._replace(signatures=()) if rrset.signatures else rrset
            for rrset in node
            if rrset.rtype not in _REPLACED
        ]
        if kept:
            bare.nodes[name] = tuple(kept)
    return bare


def publish_keys(content: ZoneContent, dnskeys: Iterable[bytes]) -> None:
    old = content.get(content.origin, types.DNSKEY)
    if rdatas := tuple(dict.fromkeys([*(old.rdatas if old else ()), *dnskeys])):
        content.put(RRset(content.origin, types.DNSKEY, (old or content.soa).ttl, rdatas))


def _roles(keys: Sequence[SigningKey], apex: bytes) -> tuple[list[SigningKey], list[SigningKey]]:
    """The keys that sign the DNSKEY RRset, and those that sign the rest.

    Every algorithm must do both (RFC 4035 §2.2), so a key with no counterpart has both roles.
    """
    if any(key.origin != apex for key in keys):
        raise ZoneError(f"a key is not for the zone {names.to_text(apex)}")
    usable = [key for key in keys if not key.is_revoked]
    if not usable:
        raise ZoneError("there is no key to sign with")
    with_ksk = {key.algorithm for key in usable if key.is_ksk}
    with_zsk = {key.algorithm for key in usable if not key.is_ksk}
    revoked = [key for key in keys if key.is_revoked]  # they sign their revocation (RFC 5011 §2.1)
    return (
        [key for key in usable if key.is_ksk or key.algorithm not in with_ksk] + revoked,
        [key for key in usable if not key.is_ksk or key.algorithm not in with_zsk],
    )
