"""Records survive the trip between RRsets and Twisted's objects."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from twisted.names import dns

from ideleg_twisted.embedding.records.domain_names import name_from_wire, name_to_wire
from ideleg_twisted.embedding.records.rrsets import from_headers, to_headers, to_record, zone_record
from ideleg_twisted.records import types
from tests.support.records import rrset

SIGNATURE = "A 13 2 3600 20300101000000 20200101000000 1 example. AAAA"


@pytest.mark.parametrize(
    ("rtype", "text", "kind"),
    [
        ("A", "192.0.2.1", dns.Record_A),
        ("MX", "0 .", dns.Record_MX),
        ("TXT", '"a" "" "b c"', dns.Record_TXT),
        ("SOA", r"ns.example. john\.doe.example. 1 2 3 4 5", dns.Record_SOA),
        ("PTR", r"My\.Printer._ipp._tcp.example.", dns.Record_PTR),
        ("SRV", "1 2 3 Host.example.", dns.Record_SRV),
        ("NAPTR", '1 2 "u" "sip" "!a.b!c!" next.example.', dns.Record_NAPTR),
        ("SSHFP", "1 1 " + "ab" * 20, dns.Record_SSHFP),
        ("CAA", '0 issue "ca.example"', dns.UnknownRecord),
        ("IDELEG", "1 ns.example. alpn=dot", dns.Record_IDELEG),
    ],
)
def test_an_rrset_comes_back_unchanged(rtype, text, kind):
    original = rrset(r"a\.b.example", rtype, text)
    (header,) = to_headers([original])
    assert (type(header.payload), header.type, header.payload.ttl) == (kind, original.rtype, 3600)
    assert from_headers([header]) == [original]


def test_signatures_are_records_of_their_own_only_on_twisteds_side():
    signed = rrset("a.example", "A", "192.0.2.1", "192.0.2.2")._replace(
        signatures=rrset("a.example", "RRSIG", SIGNATURE).rdatas
    )
    assert [header.type for header in to_headers([signed])] == [dns.A, dns.A]
    headers = to_headers([signed], with_signatures=True)
    assert from_headers(headers) == [signed]
    assert from_headers(headers[2:]) == [rrset("a.example", "RRSIG", SIGNATURE)]


def test_an_rrset_has_its_least_ttl_and_no_repeats():
    headers = [
        dns.RRHeader(b"A.example.", ttl=ttl, payload=dns.Record_A("192.0.2.1")) for ttl in (9, 5)
    ]
    assert from_headers(headers) == [rrset("a.example", "A", "192.0.2.1", ttl=5)]


@pytest.mark.parametrize(
    ("record", "rdata"),
    [
        (dns.Record_MX(0, b"."), b"\0\0\0"),
        (dns.Record_TXT("caf\xe9", b"x"), b"\5caf\xc3\xa9\1x"),
        (dns.Record_HINFO("a", "b"), b"\1a\1b"),
    ],
)
def test_what_twisted_accepts_but_miswrites_is_written_as_meant(record, rdata):
    assert zone_record(b"example", record, 60).rdata == rdata


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (dns.Record_TXT(bytes(256)), "bad TXT data"),
        (dns.Record_TXT(*[bytes(255)] * 257), "longer than 65535"),
        (dns.Record_NS(b"a..b"), "bad NS data"),
        (dns.Record_MX(70_000, b"mx"), "bad MX data"),
        (dns.Record_A("192.0.2.1", ttl=-1), "the TTL -1"),
        (dns.UnknownRecord(b"x"), "no TYPE"),
        ("192.0.2.1", "a str has no TYPE"),
    ],
)
def test_a_record_that_cannot_be_sent_is_refused_with_its_cause(record, cause):
    with pytest.raises(ValueError, match=cause):
        zone_record(b"example", record, 60)


@given(st.sampled_from(sorted(dns.Message._recordTypes)), st.binary(max_size=30))
def test_any_data_of_any_type_becomes_an_object_of_that_type(rtype, rdata):
    assert rtype == to_record(rtype, rdata, 60).TYPE


@given(st.lists(st.binary(min_size=1, max_size=5) | st.just(b"."), max_size=4))
def test_any_name_comes_back_unchanged(labels):
    wire = b"".join(bytes([len(label)]) + label for label in labels) + b"\0"
    assert name_to_wire(name_from_wire(wire)) == wire


def test_malformed_service_data_is_handed_on_as_unknown():
    assert to_record(types.SVCB, b"\0\1\0\0\3", 60) == dns.UnknownRecord(b"\0\1\0\0\3", 60)
