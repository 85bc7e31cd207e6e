"""Each type's text and its octets. `tests/interop/test_record_text.py` compares more with BIND."""

import contextlib
import random

import dns.rdata
import dns.rdatatype
import pytest

from ideleg_twisted.records import types
from ideleg_twisted.records.presentation import rdata_from_text, rdata_to_text
from ideleg_twisted.records.text_forms import FORMS
from tests.support.record_spellings import SPELLINGS
from tests.support.zone_files import mutate


@pytest.mark.parametrize(
    ("mnemonic", "text", "octets"),
    [
        ("LOC", "0 N 0 E 8.20m", "00 121613 80000000 80000000 009899b4"),
        ("LOC", "0 0 0.001 S 0 1 E -0.07m 0.29m 0 15", "00 210013 7fffffff 8000ea60 00989679"),
        ("IPSECKEY", "10 1 0 192.0.2.38", "0a 01 00 c0000226"),
        ("HINFO", r'"\200" é', "01c8 02c3a9"),
        ("CAA", r'0 a "\255"', "00 0161 ff"),
        ("URI", r'1 2 "\233"', "0001 0002 e9"),
        ("NAPTR", r'1 2 "" "\128" "" .', "0001 0002 00 0180 00 00"),
        ("HTTPS", "1 . ech=AAAA", "0001 00 0005 0003 000000"),
        ("SVCB", "1 . ohttp docpath=a,b", "0001 00 0008 0000 000a 0004 01610162"),
        ("DS", '"1" ED25519 GOST ab', "0001 0f 03 ab"),
        (
            "RRSIG",
            "A 13 0 1h 21060207062817 19691231235959 1 . AA==",
            "0001 0d 00 00000e10 00000001 ffffffff 0001 00 00",
        ),
        (
            "SOA",
            ". . 4294967295 1w 1D1s 4294967295 0",
            "0000 ffffffff 00093a80 00015181 ffffffff 00000000",
        ),
    ],
)
def test_text_gives_exactly_these_octets(mnemonic, text, octets):
    assert rdata_from_text(types.from_text(mnemonic), text) == bytes.fromhex(octets)


@pytest.mark.parametrize(
    ("mnemonic", "text", "cause"),
    [
        ("DS", "1 13 2 abcd", "has 32 octets, not 2"),
        ("DNSKEY", "257 3 13", "a field is missing"),
        ("DNSKEY", "257 3 13 AA?A", "not base64"),
        ("LOC", "90 0 0.001 N 0 E 0", "up to 90 degrees"),
        ("LOC", "0 N 0 E -100000.01", "range"),
        ("TXT", r"\256", "three digits up to 255"),
        ("MX", "65536 .", "from 0 to 65535"),
        ("MX", "1 . more", "'more' follows the last field"),
        ("RRSIG", "A 13 0 0 20230229000000 0 1 . AA==", "not a time"),
        ("SVCB", "1 . alpn=h2,", "empty"),
        ("NULL", "text", "LENGTH HEX"),
    ],
)
def test_a_slip_is_refused_with_its_cause(mnemonic, text, cause):
    with pytest.raises(ValueError, match=cause):
        rdata_from_text(types.from_text(mnemonic), text)


def test_every_type_that_dnspython_reads_has_a_form_and_spellings():
    known = {
        rtype
        for rtype in dns.rdatatype.RdataType
        if not types.is_meta(rtype)
        and dns.rdata.get_rdata_class(1, rtype) is not dns.rdata.GenericRdata
    }
    spelt = {types.from_text(mnemonic) for mnemonic, _ in SPELLINGS}
    assert known - {types.SOA} <= spelt & FORMS.keys()


def test_mutated_text_is_refused_or_gives_octets_that_survive_rewriting():
    seeded = random.Random(1)
    for mnemonic, text in SPELLINGS * 3:
        rtype, rdata = types.from_text(mnemonic), None
        with contextlib.suppress(ValueError):
            rdata = rdata_from_text(rtype, mutate(text, seeded))
        if rdata is not None:
            for octets in rdata, rdata[: seeded.randint(0, len(rdata))] + seeded.randbytes(1):
                assert rdata_from_text(rtype, rdata_to_text(rtype, octets)) == octets
