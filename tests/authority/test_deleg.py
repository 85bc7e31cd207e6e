"""Serving DELEG (draft-ietf-deleg-11 §5.2, draft-ietf-dnsop-delext-10 §4)."""

import functools

import dns.dnssec
import dns.edns
import dns.flags
import dns.message
import pytest
from dns.rcode import NOERROR, NOTIMP, NXDOMAIN, REFUSED

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.wire import edns
from ideleg_twisted.zone.changes import difference_of_zones
from ideleg_twisted.zone.files.reader import parse_zone
from ideleg_twisted.zone.index import Zone
from tests.support.authority import CLIENT, DS, ask, content, listed, server, zone
from tests.support.random_zones import COOKIE, DELEG, JAR, meaning
from tests.support.records import N

PARENT = f"""
    both {DELEG}
    both NS ns.both
    both {DS}
    ns.both A 192.0.2.1
    _dns.ns.both SVCB 1 ns.both alpn=dot
    old NS ns.old
    old {DS}
    ns.old A 192.0.2.2
    new A 192.0.2.3
    new {DELEG}
    hidden.new A 192.0.2.4
    *.new A 192.0.2.5
    deeper.new NS ns.old
    alias CNAME www.new
    mail MX 1 new
"""
DE = {"ednsflags": edns.DE}


@functools.cache
def parent(signing="nsec", ideleg=False):
    return server(PARENT, signing, ideleg=ideleg, cookies=JAR)


def short(section):
    return ", ".join(listed(section)).replace(".example.", "").replace("example.", "@")


def errors(reply):
    return [option.code for option in reply.options if option.otype == dns.edns.EDE]


@pytest.mark.parametrize(
    ("question", "flags", "authority", "additional"),
    [
        ("www.both A", DE, "both DELEG+, both DS+, both NSEC+", ""),
        ("both NS", DE, "both DELEG+, both DS+, both NSEC+", ""),
        ("both ANY", DE, "both DELEG+, both DS+, both NSEC+", ""),
        ("www.both DELEG", DE, "both DELEG+, both DS+, both NSEC+", ""),
        ("new A", DE, "new DELEG+, new NSEC+", ""),
        ("www.deeper.new A", DE, "new DELEG+, new NSEC+", ""),
        ("www.old A", DE, "old NS, old DS+, old NSEC+", "ns.old A"),
        ("www.old A", {}, "old NS, old DS+", "ns.old A"),
        ("both DELEG", {}, "both NS, both DS+", "ns.both A"),
    ],
)
def test_referrals(question, flags, authority, additional):
    name, rtype = question.split()
    reply = ask(parent(), f"{name}.example.", rtype, do=True, **flags)
    assert (short(reply.authority), short(reply.additional)) == (authority, additional)
    assert not (reply.rcode() or reply.answer or reply.flags & dns.flags.AA or errors(reply))


@pytest.mark.parametrize(
    ("question", "flags", "rcode", "answer", "authority", "error"),
    [
        ("both DELEG", DE, NOERROR, "both DELEG+", "", []),
        ("old DELEG", DE, NOERROR, "", "@ SOA+, old NSEC+", []),
        ("new DELEG", {}, NOERROR, "new DELEG+", "", []),
        ("new ANY", {}, NOERROR, "new DELEG+", "", []),
        ("new NSEC", {}, NOERROR, "new NSEC+", "", []),
        ("new DS", {}, NOERROR, "", "@ SOA+, new NSEC+", []),
        ("new A", {}, NOERROR, "", "@ SOA+, new NSEC+", [34]),
        ("new NS", {}, NOERROR, "", "@ SOA+, new NSEC+", [34]),
        ("hidden.new A", {}, NXDOMAIN, "", "@ SOA+, new NSEC+", [34]),
        ("any.new A", {}, NXDOMAIN, "", "@ SOA+, new NSEC+", [34]),
        ("www.deeper.new DS", {}, NXDOMAIN, "", "@ SOA+, new NSEC+", [34]),
        ("alias A", {}, NXDOMAIN, "alias CNAME+", "@ SOA+, new NSEC+", [34]),
        ("alias A", DE, NOERROR, "alias CNAME+", "new DELEG+, new NSEC+", []),
        ("mail MX", {}, NOERROR, "mail MX+", "", []),
    ],
)
def test_answers_and_denials(question, flags, rcode, answer, authority, error):
    name, rtype = question.split()
    reply = ask(parent(), f"{name}.example.", rtype, do=True, **flags)
    assert (reply.rcode(), short(reply.answer), short(reply.authority)) == (
        rcode,
        answer,
        authority,
    )
    assert errors(reply) == error
    assert reply.flags & dns.flags.AA and not reply.additional


@pytest.mark.parametrize("signing", ["nsec3", "opt-out"])
@pytest.mark.parametrize(("name", "flags"), [("new", {}), ("x.y.new", {}), ("x.new", DE)])
def test_the_nsec3_of_a_cut_without_ns_is_in_each_proof(signing, name, flags):
    reply = ask(parent(signing), f"{name}.example.", do=True, **flags)
    label = dns.dnssec.nsec3_hash("new.example.", None, 0, 1).lower()
    (link,) = [
        line
        for line in reply.to_text().splitlines()
        if "IN NSEC3" in line and line.startswith(label)
    ]
    assert link.endswith(" RRSIG DELEG")


@pytest.mark.parametrize("signing", ["unsigned", "nsec", "opt-out"])
@pytest.mark.parametrize(
    "options", [{"use_edns": False}, {"use_edns": 0}, {"options": [COOKIE]}, {"use_edns": 0, **DE}]
)
def test_the_fast_path_takes_every_kind(signing, options):
    served = parent(signing, True)
    for name in "both", "x.both", "new", "x.new", "hidden.new", "old", "alias":
        for rtype in "A", "DELEG", "DS":
            do = options.get("use_edns") is not False
            query = dns.message.make_query(f"{name}.example.", rtype, want_dnssec=do, **options)
            asked = query.to_wire(), CLIENT, "tcp"
            assert meaning(served.fast_path.reply(*asked)) == meaning(served.general_path(*asked))


def test_a_referral_with_de_keeps_the_ideleg_part():
    served = server(PARENT + "both._deleg IDELEG 0 op\n_dns.op SVCB 1 ns.old", "nsec")
    reply = ask(served, "www.both.example.", do=True, **DE)
    assert short(reply.authority) == "both DELEG+, both DS+, both NSEC+, both._deleg IDELEG+"
    assert short(reply.additional) == "_dns.op SVCB+"
    assert "both._deleg NSEC+" in short(ask(served, "new.example.", do=True, **DE).authority)


@pytest.mark.parametrize("owner", ["_deleg", "old._deleg"])
def test_deleg_hides_a_delegation_point(owner):
    served = server(f"{PARENT}old._deleg IDELEG 1 ns.old\n{owner} {DELEG}", "nsec")
    assert short(ask(served, "www.old.example.", do=True).authority) == "old NS, old DS+"


@pytest.mark.parametrize(
    ("rtype", "flags", "answer", "authority"),
    [
        ("DELEG", DE, "new DELEG", ""),
        ("DELEG", {}, "", "new SOA"),
        ("DS", {}, "", "@ SOA"),
        ("TXT", {}, "new TXT", ""),
        ("TXT", DE, "new TXT", ""),
        ("NS", DE, "", "new SOA"),
    ],
)
def test_a_hosted_child_with_no_apex_ns(rtype, flags, answer, authority):
    child = parse_zone("@ 60 SOA ns me 1 2 3 4 5\n@ 60 TXT child", N("new.example."))
    reply = ask(AuthorityResponder([zone(PARENT), Zone(child)]), "new.example.", rtype, **flags)
    assert (short(reply.answer), short(reply.authority), errors(reply)) == (answer, authority, [])


@pytest.mark.parametrize(
    ("name", "rtype", "rcode"),
    [("other.", "A", REFUSED), ("example.", "AXFR", REFUSED), ("example.", "MAILA", NOTIMP)],
)
def test_errors_copy_de(name, rtype, rcode):
    reply = ask(parent(), name, rtype, **DE)
    assert (reply.rcode(), reply.ednsflags) == (rcode, edns.DE)


@pytest.mark.parametrize("is_shared", [False, True])
def test_adding_and_removing_deleg_ends_the_templates(is_shared):
    plain = "a NS ns.elsewhere.\nb A 192.0.2.1\nc.b NS ns.elsewhere.\n"
    changing = zone(plain)
    if is_shared:
        changing.share()
    served = AuthorityResponder([changing])

    def replies():
        asked = [("x.a", DE), ("x.c.b", DE), ("x.c.b", {}), ("b", {})]
        got = [ask(served, f"{name}.example.", **flags) for name, flags in asked]
        return [short(reply.answer + reply.authority) for reply in got]

    without = ["a NS", "c.b NS", "c.b NS", "b A"]
    assert replies() == without
    changing.apply(difference_of_zones(changing.content, content(f"{plain}a {DELEG}\nb {DELEG}")))
    assert replies() == ["a DELEG", "b DELEG", "@ SOA", "@ SOA"]
    changing.apply(difference_of_zones(changing.content, content(plain)))
    assert replies() == without
