"""Signing a whole zone (RFC 4035 §2, RFC 5155 §7.1)."""

from __future__ import annotations

import time
from collections.abc import Sequence

from ideleg_twisted.dnssec.keys import SigningKey
from ideleg_twisted.dnssec.signing import sign_rrset
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import RRset, negative_ttl
from ideleg_twisted.records.types import CDNSKEY, CDS
from ideleg_twisted.zone.content import ZoneContent, ZoneError
from ideleg_twisted.zone.index import unsigned
from ideleg_twisted.zone.outline import Outline
from ideleg_twisted.zone.progress import Track, untracked
from ideleg_twisted.zone.signing import denial_records, zonemd
from ideleg_twisted.zone.signing.key_records import at_apex, put_at_apex
from ideleg_twisted.zone.signing.key_schedule import in_role
from ideleg_twisted.zone.synthesis import add_legacy_delegations

VALIDITY = 30 * 86400
CLOCK_SKEW = 3600  # signatures hold from this long ago, for validators whose clocks are behind

_REPLACED = denial_records.MADE_BY_SIGNING | {types.NSEC3PARAM}


def sign_zone(
    content: ZoneContent,
    keys: Sequence[SigningKey],
    *,
    unpublished: Sequence[SigningKey] = (),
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
    that are there already stay. `opt_out` implies `nsec3`. The `unpublished` keys sign as well,
    but get no DNSKEY record.
    """
    now = int(time.time())
    start = now - CLOCK_SKEW if inception is None else inception
    end = max(now, start) + VALIDITY if expiration is None else expiration
    apex = content.origin
    apex_signers, data_signers = _roles(keys, unpublished, apex)

    def sign(rrset: RRset) -> RRset:
        signers = apex_signers.get(rrset.rtype) if rrset.name == apex else None
        return sign_rrset(rrset, signers or data_signers, start, end)

    signed = without_signatures(content)
    add_legacy_delegations(signed)
    dnskeys = [*at_apex(signed, types.DNSKEY), *(key.dnskey for key in keys)]
    put_at_apex(signed, types.DNSKEY, dnskeys)
    ttl = negative_ttl(signed.soa)  # RFC 9077 §3
    if nsec3 or opt_out:
        parameters = denial_records.nsec3_parameters(salt, iterations)
        signed.put(RRset(apex, types.NSEC3PARAM, ttl, (parameters,)))
    zone = Outline(signed.copy())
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
        if kept := tuple([unsigned(rrset) for rrset in node if rrset.rtype not in _REPLACED]):
            bare.nodes[name] = kept
    return bare


def _roles(
    keys: Sequence[SigningKey], unpublished: Sequence[SigningKey], apex: bytes
) -> tuple[dict[int, list[SigningKey]], list[SigningKey]]:
    """The keys that sign each RRset of keys at the apex, and those that sign the rest."""
    if any(key.origin != apex for key in (*keys, *unpublished)):
        raise ZoneError(f"a key is not for the zone {names.to_text(apex)}")
    usable = [key for key in keys if not key.is_revoked]
    if not usable:
        raise ZoneError("there is no key to sign with")

    def signers(is_ksk: bool) -> list[SigningKey]:
        # A key that validators cannot see relieves no other of its role.
        early = in_role([*usable, *unpublished], is_ksk=is_ksk)
        return list(dict.fromkeys(in_role(usable, is_ksk=is_ksk) + early))

    revoked = [key for key in keys if key.is_revoked]  # they sign their revocation (RFC 5011 §2.1)
    for_parent = dict.fromkeys((CDS, CDNSKEY), signers(is_ksk=True))  # RFC 7344 §4.1
    return {types.DNSKEY: signers(is_ksk=True) + revoked, **for_parent}, signers(is_ksk=False)
