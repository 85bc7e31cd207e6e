"""What DNSSEC covers in a zone, and the NSEC or NSEC3 records that this calls for."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Mapping
from functools import lru_cache

from ideleg_twisted.dnssec.canonical import nsec3_hash, sort_key
from ideleg_twisted.dnssec.rdata import NSEC3_SHA1, OPT_OUT, hashed_owner
from ideleg_twisted.records import names, types
from ideleg_twisted.records.bitmaps import make_bitmap
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.outline import Outline

# The types at each name, as a denial record lists them, less RRSIG and NSEC.
TypesByName = Mapping[bytes, frozenset[int]]

MADE_BY_SIGNING = frozenset({types.RRSIG, types.NSEC, types.NSEC3})
UNSIGNED_CUT = frozenset({types.NS})
_AT_A_CUT = types.PARENT_SIDE | {types.NS}
_SIGNED_AT_A_CUT = types.PARENT_SIDE | {types.NSEC}
_HASH_LABEL_SIZE = 33


def is_signable(zone: Outline, rrset: RRset) -> bool:
    """Whether the zone is authoritative for an RRset (RFC 4035 §2.2)."""
    if rrset.name in zone.cuts:
        return rrset.rtype in _SIGNED_AT_A_CUT and rrset.name in zone.nodes
    return rrset.rtype == types.NSEC3 or (rrset.name in zone.nodes and rrset.rtype != types.RRSIG)


def types_by_name(zone: Outline) -> TypesByName:
    """The names that have data, down to and including the cuts."""
    found = {}
    shared: dict[frozenset[int], frozenset[int]] = {}
    for name, node in zone.nodes.items():
        rtypes = frozenset([rrset.rtype for rrset in node]) - MADE_BY_SIGNING
        if name in zone.cuts:
            rtypes &= _AT_A_CUT
        if rtypes:
            found[name] = shared.setdefault(rtypes, rtypes)
    return found


def with_empty_non_terminals(owners: TypesByName, apex: bytes) -> TypesByName:
    found = dict(owners)
    for name in owners:
        while name != apex and (name := names.parent(name)) not in found:
            found[name] = frozenset()
    return found


def without_unsigned_cuts(owners: TypesByName) -> TypesByName:
    """What opt-out leaves (RFC 5155 §7.1). The apex, which has an SOA too, stays."""
    return {name: rtypes for name, rtypes in owners.items() if rtypes != UNSIGNED_CUT}


def nsec_records(owners: TypesByName, ttl: int) -> Iterator[RRset]:
    ordered = sorted(owners, key=sort_key)
    for name, following in zip(ordered, ordered[1:] + ordered[:1], strict=True):
        yield RRset(name, types.NSEC, ttl, (following + nsec_bitmap(owners[name]),))


def nsec3_records(
    owners: TypesByName, apex: bytes, ttl: int, salt: bytes, iterations: int, opt_out: bool
) -> Iterator[RRset]:
    if len(apex) + _HASH_LABEL_SIZE > names.MAX_LENGTH:
        raise ZoneError("the zone's name is too long for NSEC3 (RFC 5155 §10.1)")
    listed = with_empty_non_terminals(without_unsigned_cuts(owners) if opt_out else owners, apex)
    by_hash = {nsec3_hash(name, salt, iterations): rtypes for name, rtypes in listed.items()}
    head = nsec3_parameters(salt, iterations, OPT_OUT if opt_out else 0)
    ordered = sorted(by_hash)
    for digest, following in zip(ordered, ordered[1:] + ordered[:1], strict=True):
        rdata = head + bytes([len(following)]) + following + nsec3_bitmap(by_hash[digest])
        yield RRset(hashed_owner(digest, apex), types.NSEC3, ttl, (rdata,))


def nsec3_parameters(salt: bytes, iterations: int, flags: int = 0) -> bytes:
    return struct.pack("!BBHB", NSEC3_SHA1, flags, iterations, len(salt)) + salt


@lru_cache(256)
def nsec_bitmap(rtypes: frozenset[int]) -> bytes:
    return make_bitmap(rtypes | {types.RRSIG, types.NSEC})


@lru_cache(256)
def nsec3_bitmap(rtypes: frozenset[int]) -> bytes:
    has_signatures = rtypes and rtypes != UNSIGNED_CUT
    return make_bitmap(rtypes | {types.RRSIG} if has_signatures else rtypes)
