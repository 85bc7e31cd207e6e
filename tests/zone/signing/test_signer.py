import dns.zone
import pytest

from ideleg_twisted.dnssec.canonical import nsec3_hash
from ideleg_twisted.dnssec.keys import ZSK_FLAGS, SigningKey
from ideleg_twisted.dnssec.rdata import hashed_owner, read_nsec, read_nsec3, read_signature
from ideleg_twisted.records import types
from ideleg_twisted.records.bitmaps import types_in
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.files.reader import parse_zone
from ideleg_twisted.zone.files.writer import zone_lines
from ideleg_twisted.zone.signing.signer import sign_zone, without_signatures
from tests.support.records import N, rrset
from tests.support.zone_files import HEAD, SAMPLE, lines_of

APEX = N("example")
KSK = SigningKey.generate(APEX, 15)
ZSK = SigningKey.generate(APEX, 15, ZSK_FLAGS)


def signed(extra="", keys=(KSK, ZSK), **options):
    return sign_zone(parse_zone(SAMPLE + extra), keys, **options)


def signers(zone, name, rtype):
    return {read_signature(each).key_tag for each in zone.get(N(name), rtype).signatures}


def link_for(zone, name):
    link = zone.get(hashed_owner(nsec3_hash(N(name), b"", 0), APEX), types.NSEC3)
    return link and read_nsec3(link.rdatas[0])


def test_the_input_is_left_as_it_was():
    content = parse_zone(SAMPLE)
    sign_zone(content, [KSK])
    assert content == parse_zone(SAMPLE)


def test_ns_and_glue_are_built_from_ideleg_and_join_the_chain():
    zone = signed()
    assert zone.get(N("built.example"), types.NS) == rrset(
        "built.example", "NS", "ns.built.example"
    )
    assert zone.nodes[N("ns.built.example")] == (
        rrset("ns.built.example", "A", "192.0.2.3"),
        rrset("ns.built.example", "AAAA", "2001:db8::3"),
    )
    assert zone.get(N("built.example"), types.NSEC).signatures


def test_at_a_cut_only_ds_and_nsec_are_signed_and_glue_is_not_listed():
    zone = signed()
    assert signers(zone, "secure.example", types.DS) == {ZSK.tag}
    assert not signers(zone, "secure.example", types.NS)
    assert not signers(zone, "legacy.only.example", types.A)
    bitmap = read_nsec(zone.get(N("legacy.only.example"), types.NSEC).rdatas[0]).bitmap
    assert types_in(bitmap) == [types.NS, types.RRSIG, types.NSEC]


def test_what_a_dname_hides_is_kept_but_not_signed():
    assert signed("a.moved TXT x").nodes[N("a.moved.example")] == (
        rrset("a.moved.example", "TXT", "x"),
    )


def test_each_algorithm_signs_both_the_keys_and_the_data():
    alone = SigningKey.generate(APEX, 13)
    zone = signed(keys=[KSK, ZSK, alone])
    assert signers(zone, "example", types.DNSKEY) == {KSK.tag, alone.tag}
    assert signers(zone, "example", types.SOA) == {ZSK.tag, alone.tag}


def test_denial_records_have_the_negative_ttl():
    assert signed().get(APEX, types.NSEC).ttl == 300


def test_nsec3_lists_empty_non_terminals_and_unsigned_cuts():
    zone = signed(nsec3=True)
    assert link_for(zone, "only.example").bitmap == b""
    assert types_in(link_for(zone, "legacy.only.example").bitmap) == [types.NS]
    assert link_for(zone, "example").flags == 0
    assert not link_for(zone, "ns.secure.example")


def test_opt_out_skips_unsigned_cuts_and_what_leads_only_to_them():
    zone = signed(opt_out=True)
    assert not link_for(zone, "legacy.only.example")
    assert not link_for(zone, "only.example")
    assert link_for(zone, "secure.example").flags == link_for(zone, "down.example").flags == 1
    assert zone.get(APEX, types.NSEC3PARAM).rdatas == (b"\x01\x00\x00\x00\x00",)


@pytest.mark.parametrize(("before", "after"), [(True, False), (False, True), (True, True)])
def test_signing_again_leaves_nothing_of_the_first_signing(before, after):
    times = {"inception": 1000, "expiration": 2000}
    again = sign_zone(signed(nsec3=before, salt=b"old"), [KSK, ZSK], nsec3=after, **times)
    assert lines_of(again) == lines_of(signed(nsec3=after, **times))
    assert without_signatures(again).nodes.keys() == without_signatures(signed()).nodes.keys()


@pytest.mark.parametrize(("algorithm", "size"), [(1, 48), (2, 64)])
def test_a_zonemd_is_recomputed_and_signed(algorithm, size):
    zone = signed(f"@ ZONEMD 0 1 {algorithm} {'00' * size}", nsec3=True)
    assert signers(zone, "example", types.ZONEMD) == {ZSK.tag}
    text = "\n".join(zone_lines(zone))
    dns.zone.from_text(text, "example.", relativize=False).verify_digest()


def test_a_zonemd_that_cannot_be_recomputed_is_refused():
    with pytest.raises(ZoneError, match="scheme 9 and hash 9"):
        signed(f"@ ZONEMD 0 9 9 {'00' * 12}")


def test_keys_must_be_there_and_be_the_zones_own():
    with pytest.raises(ZoneError, match="no key"):
        sign_zone(parse_zone(HEAD), [])
    with pytest.raises(ZoneError, match="not for the zone"):
        sign_zone(parse_zone(HEAD), [SigningKey.generate(N("other"))])
