"""The cryptography of checking one signature with one key.

Whether the key may sign the RRset, and whether the signature is in date, is for the caller.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa, utils

from ideleg_twisted.dnssec.canonical import signed_records
from ideleg_twisted.dnssec.keys import ALGORITHM_NAMES, CURVES, HASHES, RSA_ALGORITHMS
from ideleg_twisted.dnssec.rdata import RRSIG_FIELDS, Signature, read_signature
from ideleg_twisted.records import names
from ideleg_twisted.records.rrset import RRset

_ED25519, _ED448 = 15, 16
SUPPORTED_ALGORITHMS = frozenset(ALGORITHM_NAMES)

# Larger values would let a hostile zone make each check slow.
_MAX_RSA_MODULUS = 512  # octets (RFC 3110 §2)
_MAX_RSA_EXPONENT = 8
_KEYS_KEPT = 2048

_Check = Callable[[bytes, bytes], None]


def signed_owner(owner: bytes, signature: Signature) -> bytes:
    """The name that was signed: the wildcard, if `owner` is an expansion (RFC 4035 §5.3.2)."""
    if signature.labels < names.label_count(owner):
        return names.WILDCARD + names.suffix(owner, signature.labels)
    return owner


def signed_data(rrset: RRset, signature: Signature) -> bytes:
    """What a signature covers (RFC 4034 §3.1.8.1)."""
    owner = signed_owner(rrset.name, signature)
    records = signed_records(owner, rrset.rtype, signature.original_ttl, rrset.rdatas)
    return RRSIG_FIELDS.pack(*signature[:7]) + signature.signer + records


def verify_data(data: bytes, value: bytes, dnskey: bytes) -> bool:
    try:
        _load_key(dnskey)(value, data)
    except (InvalidSignature, UnsupportedAlgorithm, ValueError, IndexError):
        return False
    return True


def verify_signature(rrset: RRset, signature: bytes, dnskey: bytes) -> bool:
    try:
        fields = read_signature(signature)
        data = signed_data(rrset, fields)
    except (ValueError, IndexError):
        return False
    return dnskey[3:4] == bytes([fields.algorithm]) and verify_data(data, fields.value, dnskey)


@functools.lru_cache(_KEYS_KEPT)
def _load_key(dnskey: bytes) -> _Check:
    algorithm, public = dnskey[3], dnskey[4:]
    if algorithm in RSA_ALGORITHMS:
        return _load_rsa(public, HASHES[algorithm])
    if algorithm in CURVES:
        return _load_ecdsa(public, CURVES[algorithm], HASHES[algorithm])
    if algorithm == _ED25519:
        return ed25519.Ed25519PublicKey.from_public_bytes(public).verify
    if algorithm == _ED448:
        return ed448.Ed448PublicKey.from_public_bytes(public).verify
    raise ValueError(f"algorithm {algorithm} is not supported")


def _load_rsa(public: bytes, digest: hashes.HashAlgorithm) -> _Check:
    start, length = (1, public[0]) if public[0] else (3, int.from_bytes(public[1:3]))
    exponent, modulus = public[start : start + length], public[start + length :]
    if len(exponent) > _MAX_RSA_EXPONENT or len(modulus) > _MAX_RSA_MODULUS:
        raise ValueError("the RSA key is too large")
    key = rsa.RSAPublicNumbers(int.from_bytes(exponent), int.from_bytes(modulus)).public_key()
    size = (key.key_size + 7) // 8
    return lambda value, data: key.verify(
        value.rjust(size, b"\0"), data, padding.PKCS1v15(), digest
    )


def _load_ecdsa(public: bytes, curve: ec.EllipticCurve, digest: hashes.HashAlgorithm) -> _Check:
    key = ec.EllipticCurvePublicKey.from_encoded_point(curve, b"\x04" + public)
    scheme, half = ec.ECDSA(digest), len(public) // 2

    def check(value: bytes, data: bytes) -> None:
        if len(value) != len(public):
            raise InvalidSignature
        r, s = int.from_bytes(value[:half]), int.from_bytes(value[half:])
        key.verify(utils.encode_dss_signature(r, s), data, scheme)

    return check
