"""IDELEG referrals (draft §4)."""

import dns.dnssec
import dns.flags
import dns.rdatatype
import pytest

from ideleg_twisted.authority.responder import AuthorityResponder
from tests.support.authority import DS, ask, lines, listed, server, zone

# Shaped like the zone of the draft's Figure 6: an IDELEG, a legacy and an aliased delegation.
SHOPS = f"""
    shop1._deleg IDELEG 1 ns.shop1 alpn=h2,h3 ipv4hint=192.0.2.1 dohpath=/dns-query{{?dns}}
    shop3._deleg CNAME shop1._deleg
    shop1 NS ns.shop1
    shop1 {DS}
    ns.shop1 A 192.0.2.1
    ns.shop1 AAAA 2001:db8::1
    shop2 NS ns.shop2
    shop2 {DS}
    ns.shop2 A 192.0.2.2
    ns.shop2 AAAA 2001:db8::2
    shop3 NS ns.shop1
    shop3 {DS}
"""
CUT = f"a NS ns.a\na {DS}\nns.a A 192.0.2.1\n"
SERVICE = "1 ns.operator.test. alpn=dot"


def short(section):
    return [entry.replace(".example.", "") for entry in listed(section)]


def referral(text, signing="unsigned", name="www.a.example.", do=True, **options):
    """What a referral has beyond the records of CUT: authority and additional."""
    reply = ask(server(CUT + text, signing, **options), name, do=do)
    assert not reply.answer
    assert (reply.rcode(), reply.flags & (dns.flags.AA | dns.flags.TC)) == (0, 0)
    legacy = {"a NS", "a DS+", "ns.a A"}
    return tuple([rr for rr in short(part) if rr not in legacy] for part in reply.sections[2:])


def proves(reply, name, salt=None, iterations=0):
    """`matched` or `covered` if an NSEC3 record in the reply does that to a name."""
    digest = dns.dnssec.nsec3_hash(name, salt, iterations, 1).lower()
    for rrset in reply.authority:
        if rrset.rdtype == dns.rdatatype.NSEC3:
            low, high = rrset.name[0].decode(), rrset[0].next_name()[0].decode().lower()
            if low == digest:
                return "matched"
            if low < digest < high or (high <= low and not high <= digest <= low):
                return "covered"
    return None


def test_figure_7_a_referral_has_the_signed_ideleg_rrset():
    """This is also the first test of the report on the NSD implementation."""
    reply = ask(server(SHOPS, "nsec"), "www.shop1.example.", do=True, flags=0)
    assert (dns.flags.to_text(reply.flags), reply.answer) == ("QR", [])
    assert short(reply.authority) == ["shop1 NS", "shop1 DS+", "shop1._deleg IDELEG+"]
    assert short(reply.additional) == ["ns.shop1 A", "ns.shop1 AAAA"]
    assert lines(reply.authority)[3] == (
        'shop1._deleg.example. 3600 IN IDELEG 1 ns.shop1.example. alpn="h2,h3"'
        ' ipv4hint="192.0.2.1" dohpath="/dns-query{?dns}"'
    )


def test_figure_8_nsec_records_prove_that_there_is_no_ideleg():
    """This is also the report's second test: the point and the wildcard are both covered."""
    reply = ask(server(SHOPS, "nsec"), "www.shop2.example.", do=True)
    assert sorted(short(reply.authority)) == [
        "example. NSEC+",
        "shop1._deleg NSEC+",
        "shop2 DS+",
        "shop2 NS",
    ]
    spans = {str(s.name): str(s[0].next) for s in reply.authority if s.rdtype == dns.rdatatype.NSEC}
    assert spans == {
        "example.": "shop1._deleg.example.",
        "shop1._deleg.example.": "shop3._deleg.example.",
    }
    assert short(reply.additional) == ["ns.shop2 A", "ns.shop2 AAAA"]


def test_figure_9_an_alias_within_the_zone_is_followed():
    reply = ask(server(SHOPS, "nsec"), "www.shop3.example.", do=True)
    assert short(reply.authority) == [
        "shop3 NS",
        "shop3 DS+",
        "shop3._deleg CNAME+",
        "shop1._deleg IDELEG+",
    ]
    assert short(reply.additional) == ["ns.shop1 A", "ns.shop1 AAAA"]


@pytest.mark.parametrize(("signing", "hashing"), [("nsec3", ()), ("salted", (b"%b", 2))])
def test_nsec3_records_prove_that_there_is_no_ideleg(signing, hashing):
    """The report's third test: closest encloser, next closer name and wildcard."""
    reply = ask(server(SHOPS, signing), "www.shop2.example.", do=True)
    assert proves(reply, "_deleg.example.", *hashing) == "matched"
    assert proves(reply, "shop2._deleg.example.", *hashing) == "covered"
    assert proves(reply, "*._deleg.example.", *hashing) == "covered"
    assert all(entry.endswith("NSEC3+") for entry in listed(reply.authority)[2:])
    assert len(listed(reply.authority)[2:]) <= 3


def test_opt_out_proves_an_insecure_cut_from_the_closest_provable_encloser():
    text = "".join(f"h{index} A 192.0.2.1\n" for index in range(20)) + "a.b NS ns.test."
    reply = ask(server(text, "opt-out", ideleg=False), "www.a.b.example.", do=True)
    assert (proves(reply, "example."), proves(reply, "b.example.")) == ("matched", "covered")


def test_a_wildcard_is_expanded_at_the_point_with_its_proof():
    assert referral("*._deleg IDELEG 0 .") == (["a._deleg IDELEG"], [])
    assert referral("*._deleg IDELEG 0 .", "nsec") == (["a._deleg IDELEG+", "*._deleg NSEC+"], [])
    reply = ask(server(CUT + "*._deleg IDELEG 0 .", "nsec3"), "a.example.", do=True)
    assert proves(reply, "a._deleg.example.") == "covered"


@pytest.mark.parametrize(
    ("text", "authority", "additional"),
    [
        ("a._deleg TXT none", ["a._deleg NSEC+"], []),
        (f"a._deleg SVCB {SERVICE}", ["a._deleg NSEC+"], []),
        ("a._deleg CNAME _dns.operator.test.", ["a._deleg CNAME+"], []),
        ("a._deleg CNAME a._deleg", ["a._deleg CNAME+"], []),
        (
            f"_deleg DNAME moved\na.moved IDELEG {SERVICE}",
            ["_deleg DNAME+", "a._deleg CNAME", "a.moved IDELEG+"],
            [],
        ),
        (
            f"a._deleg CNAME _dns.op\n_dns.op SVCB {SERVICE}",
            ["a._deleg CNAME+", "_dns.op SVCB+", "_dns.op NSEC+"],
            [],
        ),
        (
            f"a._deleg CNAME _dns.op\n_dns.op SVCB {SERVICE}\n_dns.op IDELEG {SERVICE}",
            ["a._deleg CNAME+", "_dns.op IDELEG+"],
            [],
        ),
        (f"a._deleg IDELEG 0 op\n_dns.op SVCB {SERVICE}", ["a._deleg IDELEG+"], ["_dns.op SVCB+"]),
        # What lies below a cut is not ours to serve.
        (f"a._deleg CNAME _dns.op.a\n_dns.op.a SVCB {SERVICE}", ["a._deleg CNAME+"], []),
        (f"a._deleg IDELEG 0 op.a\n_dns.op.a SVCB {SERVICE}", ["a._deleg IDELEG+"], []),
        (f"_deleg NS ns.test.\na._deleg IDELEG {SERVICE}", [], []),
    ],
)
def test_a_referral_has_what_the_deleg_query_would_give(text, authority, additional):
    assert referral(text, "nsec") == (authority, additional)


def test_absence_adds_nothing_unless_it_can_be_proved():
    assert referral("b._deleg TXT x") == ([], [])
    assert referral("b._deleg TXT x", "nsec", do=False) == ([], [])


def test_ideleg_is_given_without_do_too():
    assert referral(f"a._deleg IDELEG {SERVICE}", "nsec", do=False) == (["a._deleg IDELEG"], [])


def test_a_link_that_proves_two_things_is_given_once():
    reply = ask(server("0 NS ns.test.", "nsec"), "0.example.", do=True)
    assert short(reply.authority) == ["0 NS", "0 NSEC+", "example. NSEC+"]


def test_the_point_of_a_deep_cut_has_all_its_labels():
    responder = server(f"x.y NS ns.test.\nx.y._deleg IDELEG {SERVICE}")
    assert short(ask(responder, "w.x.y.example.").authority) == ["x.y NS", "x.y._deleg IDELEG"]


def test_the_root_zone_has_points_too():
    responder = AuthorityResponder([zone(f"tld NS ns.test.\ntld._deleg IDELEG {SERVICE}", ".")])
    assert listed(ask(responder, "www.tld.").authority) == ["tld. NS", "tld._deleg. IDELEG"]


def test_svcb_glue_is_given_from_below_the_cut_and_from_the_zone():
    text = f"a NS host\n_dns.ns.a SVCB {SERVICE}\n_dns.host SVCB {SERVICE}"
    assert sorted(referral(text, "nsec")[1]) == ["_dns.host SVCB+", "_dns.ns.a SVCB"]


def test_a_legacy_server_adds_nothing_but_still_answers_the_deleg_query():
    text = f"a._deleg IDELEG {SERVICE}\n_dns.ns.a SVCB {SERVICE}"
    assert referral(text, "nsec", ideleg=False) == ([], [])
    reply = ask(server(CUT + text, ideleg=False), "a._deleg.example.", "IDELEG")
    assert short(reply.answer) == ["a._deleg IDELEG"]


@pytest.mark.parametrize(("length", "has_point"), [(248, True), (249, False)])
def test_a_cut_too_long_for_a_point_is_a_legacy_delegation(length, has_point):
    cut = ".".join(["x" * 63] * 3 + ["y" * (length - 202)]) + ".example."
    reply = ask(server(f"{cut} NS ns.test.\n*._deleg IDELEG 0 ."), cut)
    assert (reply.rcode(), len(reply.authority)) == (0, 1 + has_point)


@pytest.mark.parametrize(
    "bulk",
    [
        "a._deleg IDELEG {0} server-{0}.operator.test.",
        "ns.a AAAA 2001:db8::{0}",
        "_dns.ns.a SVCB {0} server-{0}.operator.test.",
    ],
)
def test_tc_is_set_when_the_ideleg_part_or_in_domain_glue_does_not_fit(bulk):
    responder = server(CUT + "\n".join(bulk.format(index) for index in range(1, 31)))
    assert ask(responder, "a.example.", use_edns=False).flags & dns.flags.TC
    whole = ask(responder, "a.example.", use_edns=False, transport="tcp")
    assert not whole.flags & dns.flags.TC
    assert 30 in map(len, whole.authority + whole.additional)


def test_sibling_glue_is_dropped_without_tc():
    glue = "\n".join(f"ns.b AAAA 2001:db8::{index}" for index in range(30))
    responder = server(f"a NS ns.b\nb NS ns.b\na._deleg IDELEG {SERVICE}\n{glue}")
    reply = ask(responder, "a.example.", use_edns=False)
    assert (reply.flags & dns.flags.TC, reply.additional) == (0, [])
    assert short(reply.authority) == ["a NS", "a._deleg IDELEG"]
