"""Answers, denials, wildcards and aliases."""

import dns.flags
import dns.rcode
import dns.rdatatype
import pytest

from ideleg_twisted.authority.lookup import lookup
from ideleg_twisted.authority.search import MAX_ALIASES
from ideleg_twisted.records import types
from ideleg_twisted.wire import header
from tests.support.authority import DS, ask, lines, listed, server, zone
from tests.support.records import N

LONG = ".".join(["x" * 60] * 3)
ZONE = f"""
    ns A 192.0.2.1
    ns AAAA 2001:db8::1
    @ MX 10 NS
    @ MX 20 ns.cut
    _sip._udp SRV 0 0 5060 ns
    web HTTPS 0 pool
    pool HTTPS 1 . alpn=h2
    pool A 192.0.2.8
    a.b.c TXT deep
    *.w A 192.0.2.2
    host.ent.w A 192.0.2.3
    x.*.e A 192.0.2.4
    *.alias CNAME ns
    one CNAME two
    two CNAME ns
    dangling CNAME missing
    away CNAME elsewhere.test.
    loop CNAME loop2
    loop2 CNAME loop
    into CNAME www.cut
    cut NS ns.cut
    cut {DS}
    ns.cut A 192.0.2.5
    d 60 DNAME w
    d TXT owner
    long DNAME {LONG}
    self DNAME self
    grow DNAME g.grow
    odd TYPE4000 \\# 2 abcd
"""
SOA = ["example. SOA"]


@pytest.fixture(scope="module")
def plain():
    return server(ZONE)


@pytest.fixture(scope="module")
def nsec():
    return server(ZONE, "nsec")


def short(section):
    return [entry.replace(".example.", "") for entry in listed(section)]


@pytest.mark.parametrize(
    ("name", "rtype", "rcode", "answer", "authority"),
    [
        ("ns", "A", "NOERROR", ["ns A"], []),
        ("odd", "TYPE4000", "NOERROR", ["odd TYPE4000"], []),
        ("ns", "TXT", "NOERROR", [], SOA),
        ("missing", "A", "NXDOMAIN", [], SOA),
        ("x.ns", "A", "NXDOMAIN", [], SOA),
        ("b.c", "A", "NOERROR", [], SOA),
        ("b.c", "ANY", "NOERROR", [], SOA),
        ("ns", "ANY", "NOERROR", ["ns A"], []),
        ("cut", "DS", "NOERROR", ["cut DS"], []),
        # RFC 4592
        ("p.q.w", "A", "NOERROR", ["p.q.w A"], []),
        ("*.w", "A", "NOERROR", ["*.w A"], []),
        ("p.w", "MX", "NOERROR", [], SOA),
        ("w", "A", "NOERROR", [], SOA),
        ("ent.w", "A", "NOERROR", [], SOA),
        ("p.ent.w", "A", "NXDOMAIN", [], SOA),
        ("p.*.w", "A", "NXDOMAIN", [], SOA),
        ("p.e", "A", "NOERROR", [], SOA),
        ("p.alias", "A", "NOERROR", ["p.alias CNAME", "ns A"], []),
        # RFC 1034 §3.6.2 and RFC 6604
        ("one", "A", "NOERROR", ["one CNAME", "two CNAME", "ns A"], []),
        ("one", "CNAME", "NOERROR", ["one CNAME"], []),
        ("one", "ANY", "NOERROR", ["one CNAME"], []),
        ("two", "TXT", "NOERROR", ["two CNAME"], SOA),
        ("dangling", "A", "NXDOMAIN", ["dangling CNAME"], SOA),
        ("away", "A", "NOERROR", ["away CNAME"], []),
        ("loop", "A", "NOERROR", ["loop CNAME", "loop2 CNAME"], []),
        ("into", "A", "NOERROR", ["into CNAME"], ["cut NS"]),
        # RFC 6672
        ("p.d", "A", "NOERROR", ["d DNAME", "p.d CNAME", "p.w A"], []),
        ("p.d", "CNAME", "NOERROR", ["d DNAME", "p.d CNAME"], []),
        ("p.ent.d", "A", "NXDOMAIN", ["d DNAME", "p.ent.d CNAME"], SOA),
        ("d", "TXT", "NOERROR", ["d TXT"], []),
        ("d", "A", "NOERROR", [], SOA),
        ("p.self", "A", "NOERROR", ["self DNAME", "p.self CNAME"], []),
        ("y" * 63 + ".long", "A", "YXDOMAIN", ["long DNAME"], []),
    ],
)
def test_authoritative_answers(plain, name, rtype, rcode, answer, authority):
    reply = ask(plain, f"{name}.example.", rtype)
    assert (dns.rcode.to_text(reply.rcode()), reply.flags & dns.flags.AA) == (rcode, dns.flags.AA)
    assert (short(reply.answer), short(reply.authority)) == (answer, authority)


@pytest.mark.parametrize(
    ("name", "rtype"),
    [("cut", "A"), ("cut", "NS"), ("cut", "ANY"), ("ns.cut", "A"), ("x.cut", "DS")],
)
def test_at_and_below_a_cut_there_are_only_referrals(plain, name, rtype):
    reply = ask(plain, f"{name}.example.", rtype)
    assert not reply.flags & dns.flags.AA
    assert list(map(short, reply.sections[1:])) == [[], ["cut NS"], ["ns.cut A"]]


def test_a_denial_lasts_for_the_soa_minimum(plain):
    assert ask(plain, "missing.example.").authority[0].ttl == 300


def test_the_cname_from_a_dname_has_its_ttl_and_no_signature(nsec):
    reply = ask(nsec, "p.d.example.", do=True)
    assert short(reply.answer) == ["d DNAME+", "p.d CNAME", "p.w A+"]
    assert "p.d.example. 60 IN CNAME p.w.example." in lines(reply.answer)


def test_a_chain_that_never_repeats_a_name_is_cut_short(plain):
    assert len(ask(plain, "p.grow.example.").answer) == 1 + MAX_ALIASES


@pytest.mark.parametrize(
    ("name", "rtype", "additional"),
    [
        ("example.", "NS", ["ns A", "ns AAAA"]),
        ("example.", "MX", ["ns A", "ns AAAA"]),  # and not the glue of ns.cut
        ("_sip._udp.example.", "SRV", ["ns A", "ns AAAA"]),
        ("web.example.", "HTTPS", ["pool HTTPS", "pool A"]),
    ],
)
def test_the_hosts_that_an_answer_names_are_in_the_additional_section(
    plain, name, rtype, additional
):
    assert short(ask(plain, name, rtype).additional) == additional


def test_the_apex_ns_answer_has_glue_as_priming_needs():
    responder = server("@ NS a.servers\nservers NS a.servers\na.servers A 192.0.2.1")
    assert short(ask(responder, "example.", "NS").additional) == ["a.servers A"]


@pytest.mark.parametrize(
    ("name", "rtype", "authority"),
    [
        ("ns", "A", []),
        ("ns", "TXT", ["example. SOA+", "ns NSEC+"]),
        ("b.c", "A", ["example. SOA+", "away NSEC+"]),
        ("missing", "A", ["example. SOA+", "example. NSEC+", "loop2 NSEC+"]),
        ("x.ns", "A", ["example. SOA+", "ns NSEC+"]),
        ("p.w", "A", ["host.ent.w NSEC+"]),
        ("p.w", "MX", ["example. SOA+", "*.w NSEC+", "host.ent.w NSEC+"]),
        ("p.alias", "TXT", ["example. SOA+", "*.alias NSEC+", "ns NSEC+"]),
    ],
)
def test_nsec_proofs(nsec, name, rtype, authority):
    assert short(ask(nsec, f"{name}.example.", rtype, do=True).authority) == authority


def test_without_do_there_are_no_signatures_or_proofs(nsec):
    assert listed(ask(nsec, "ns.example.").answer) == ["ns.example. A"]
    assert listed(ask(nsec, "missing.example.").authority) == SOA
    assert short(ask(nsec, "cut.example.").authority) == ["cut NS"]


def test_dnssec_types_can_be_asked_for_even_beside_a_cname(nsec):
    assert short(ask(nsec, "one.example.", "NSEC").answer) == ["one NSEC"]
    covered = {rrset.covers for rrset in ask(nsec, "one.example.", "RRSIG").answer}
    assert covered == {dns.rdatatype.CNAME, dns.rdatatype.NSEC}


def test_any_prefers_data_to_nsec(nsec):
    assert short(ask(nsec, "web.example.", "ANY", do=True).answer) == ["web HTTPS+"]


def test_the_owner_of_an_nsec3_record_does_not_exist():
    responder = server("", "nsec3")
    hashed = ask(responder, "example.", "TXT", do=True).authority[-1].name
    assert ask(responder, hashed, "NSEC3").rcode() == dns.rcode.NXDOMAIN


def test_a_name_outside_the_zone_is_refused():
    assert lookup(zone(""), N("other.test."), types.A, False).rcode == header.REFUSED
