"""The fields of RRSIG, DNSKEY, DS, NSEC and NSEC3 data. Readers raise `ValueError`."""

from __future__ import annotations

import base64
import hashlib
import struct
from typing import NamedTuple

from ideleg_twisted.records import deleg_codes, names

RRSIG_FIELDS = struct.Struct("!HBBIIIH")
ZONE_KEY = 0x0100
REVOKED = 0x0080
ADT = deleg_codes.ADT
SECURE_ENTRY_POINT = 0x0001
DNSKEY_PROTOCOL = 3
OPT_OUT = 0x01
NSEC3_SHA1 = 1
DS_DIGESTS = {1: hashlib.sha1, 2: hashlib.sha256, 4: hashlib.sha384}

_BASE32HEX = b"0123456789abcdefghijklmnopqrstuv"
_SHA1_LABEL_LENGTH = 32


class Signature(NamedTuple):
    covered: int
    algorithm: int
    labels: int
    original_ttl: int
    expiration: int
    inception: int
    key_tag: int
    signer: bytes  # lower case
    value: bytes


class Nsec(NamedTuple):
    next_name: bytes  # lower case
    bitmap: bytes


class Nsec3(NamedTuple):
    algorithm: int
    flags: int
    iterations: int
    salt: bytes
    next_hash: bytes
    bitmap: bytes


def read_signature(rdata: bytes) -> Signature:
    end = names.end_of(rdata, RRSIG_FIELDS.size)
    signer = rdata[RRSIG_FIELDS.size : end].lower()
    return Signature._make((*RRSIG_FIELDS.unpack_from(rdata), signer, rdata[end:]))


def signer_of(rrsig: bytes) -> bytes:
    return rrsig[RRSIG_FIELDS.size : names.end_of(rrsig, RRSIG_FIELDS.size)].lower()


def read_nsec(rdata: bytes) -> Nsec:
    end = names.end_of(rdata)
    return Nsec(rdata[:end].lower(), rdata[end:])


def read_nsec3(rdata: bytes) -> Nsec3:
    salt_end = 5 + rdata[4] if len(rdata) > 4 else len(rdata)
    if salt_end >= len(rdata) or (hash_end := salt_end + 1 + rdata[salt_end]) > len(rdata):
        raise ValueError("NSEC3 data ends too soon")
    iterations = int.from_bytes(rdata[2:4])
    next_hash = rdata[salt_end + 1 : hash_end]
    return Nsec3(rdata[0], rdata[1], iterations, rdata[5:salt_end], next_hash, rdata[hash_end:])


def has_type(bitmap: bytes, rtype: int) -> bool:
    """Whether a type bitmap (RFC 4034 §4.1.2) lists a type."""
    window, octet = rtype >> 8, (rtype & 0xFF) >> 3
    at = 0
    while at + 2 <= len(bitmap):
        end = at + 2 + bitmap[at + 1]
        if bitmap[at] == window:
            position = at + 2 + octet
            return position < min(end, len(bitmap)) and bool(bitmap[position] & 0x80 >> (rtype & 7))
        at = end
    return False


def key_tag(dnskey: bytes) -> int:
    """RFC 4034 Appendix B."""
    total = (sum(dnskey[::2]) << 8) + sum(dnskey[1::2])
    return (total + (total >> 16)) & 0xFFFF


def can_sign(dnskey: bytes) -> bool:
    """RFC 4034 §2.1.1 and §2.1.2, RFC 5011 §2.1."""
    flags = int.from_bytes(dnskey[:2]) & (ZONE_KEY | REVOKED)
    return len(dnskey) > 4 and flags == ZONE_KEY and dnskey[2] == DNSKEY_PROTOCOL


def has_adt(dnskey: bytes) -> bool:
    return bool(int.from_bytes(dnskey[:2]) & ADT)


def make_ds(owner: bytes, dnskey: bytes, digest_type: int = 2) -> bytes:
    digest = DS_DIGESTS[digest_type](owner + dnskey).digest()
    return struct.pack("!HBB", key_tag(dnskey), dnskey[3], digest_type) + digest


def hashed_owner(digest: bytes, apex: bytes) -> bytes:
    """The owner name of the NSEC3 record for a hash."""
    label = base64.b32hexencode(digest).lower()
    return bytes([len(label)]) + label + apex


def hash_in(owner: bytes) -> bytes:
    """The SHA-1 hash that an NSEC3 record's owner name spells."""
    label = names.first_label(owner)
    if len(label) != _SHA1_LABEL_LENGTH or label.strip(_BASE32HEX):
        raise ValueError("the owner of an NSEC3 record is not a hash")
    return int(label, 32).to_bytes(20)
