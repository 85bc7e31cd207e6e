import contextlib

import pytest
from hypothesis import given

from ideleg_twisted.dnssec.key_format import key_from_fields, private_text, read_fields
from ideleg_twisted.dnssec.keys import ALGORITHM_NAMES, SigningKey
from ideleg_twisted.dnssec.rdata import read_signature
from ideleg_twisted.dnssec.signing import sign_rrset
from ideleg_twisted.dnssec.verify import verify_signature
from tests.support.records import N, rrset
from tests.support.zone_files import mutated

ORIGIN = N("example.")
KEY = SigningKey.generate(ORIGIN)


@pytest.mark.parametrize("algorithm", ALGORITHM_NAMES)
def test_a_key_of_each_algorithm_signs_after_a_trip_through_its_file(algorithm):
    made = SigningKey.generate(ORIGIN, algorithm)
    key = key_from_fields(ORIGIN, made.dnskey, read_fields(private_text(made, {})))
    signed = sign_rrset(rrset("a.example", "MX", "2 B.example.", "1 a.example."), [key], 10, 20)
    (signature,) = signed.signatures
    assert read_signature(signature)[:8] == (15, algorithm, 2, 3600, 20, 10, made.tag, ORIGIN)
    assert verify_signature(signed, signature, made.dnskey)
    assert not verify_signature(signed._replace(name=ORIGIN), signature, made.dnskey)


def test_the_key_of_rfc_8080_gives_its_ds_and_signature():
    """Section 6.1, with the signature as the erratum corrects it."""
    origin = N("example.com")
    fields = {
        "Private-key-format": "v1.2",
        "PrivateKey": "ODIyNjAzODQ2MjgwODAxMjI2NDUxOTAyMDQxNDIyNjI=",
    }
    public = "257 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4="
    key = key_from_fields(origin, rrset(".", "DNSKEY", public).rdatas[0], fields)
    ds = "3613 15 2 3aa5ab37efce57f737fc1627013fee07bdf241bd10f3b1964ab55c78e79a304b"
    assert (key.ds(),) == rrset(".", "DS", ds).rdatas
    mx = rrset("example.com", "MX", "10 mail.example.com.")
    signature = (
        "MX 15 2 3600 1440021600 1438207200 3613 example.com. oL9krJun7xfBOIWcGHi7mag5/hdZrKWw15jP"
        "GrHpjQeRAvTdszaPD+QLs3fx8A4M3e23mRZ9VrbpMngwcrqNAg=="
    )
    signed = sign_rrset(mx, [key], 1438207200, 1440021600)
    assert signed.signatures == rrset(".", "RRSIG", signature).rdatas


def test_a_wildcard_label_is_not_counted():
    (signature,) = sign_rrset(rrset("*.a.example", "TXT", "x"), [KEY], 0, 1).signatures
    assert read_signature(signature).labels == 2


def test_an_unknown_algorithm_is_refused():
    with pytest.raises(ValueError, match="algorithm 3 is not supported"):
        SigningKey.generate(ORIGIN, 3)


def test_a_private_key_must_match_its_dnskey():
    other = read_fields(private_text(SigningKey.generate(ORIGIN), {}))
    with pytest.raises(ValueError, match="does not belong"):
        key_from_fields(ORIGIN, KEY.dnskey, other)


@given(mutated(private_text(KEY, {})))
def test_a_mutated_key_file_is_refused_or_gives_the_same_key(text):
    with contextlib.suppress(ValueError):
        assert key_from_fields(ORIGIN, KEY.dnskey, read_fields(text)) == KEY
