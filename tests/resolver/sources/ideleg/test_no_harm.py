"""Turning IDELEG on breaks no name that works without it."""

import pytest

from ideleg_twisted.dnssec.signing import sign_rrset
from ideleg_twisted.records import types
from ideleg_twisted.wire import header
from tests.support.records import N
from tests.support.simulation import (
    SIGNATURE_LIFE,
    SIGNINGS,
    START,
    Internet,
    dead,
    direct,
    family,
    key_of,
)


@pytest.mark.parametrize("signing", SIGNINGS)
@pytest.mark.parametrize("text", ["", direct("two"), "kid._deleg IDELEG 0 gone"])
def test_a_whole_proof_counts_whatever_the_rcode(signing, text):
    net = family(text, signing, supporting=False)
    net["parent"].tamper = lambda query, response: setattr(response, "rcode", header.NOERROR)
    assert net.resolver().ask("www.kid.example").result == "old"


def signs_on_the_fly(query, response):
    """An expanded wildcard is signed under the name that was asked, and needs no proof."""
    if response.answer and response.answer[0].rtype == types.CNAME:
        cname, key = response.answer[0], key_of("example.", 13)
        signed = sign_rrset(cname, [key], START - 60, START + SIGNATURE_LIFE)
        response.answer, response.authority = [signed], []
        response.flags = header.AA


def test_the_wildcard_cname_of_a_zone_signed_on_the_fly_is_no_delegation():
    net = family("* CNAME www.kid", "nsec", kids="kid two", supporting=False)
    net["parent"].tamper = signs_on_the_fly
    client = net.resolver()
    assert client.ask("www.kid.example").result == "old"
    second = client.ask("www.two.example")
    assert (second.result, second.extra) == ("old", set())


@pytest.mark.parametrize("signing", [None, "nsec"])
def test_nor_is_one_whose_target_happens_to_have_svcb_records(signing):
    net = family("* CNAME edge.cdn.", signing, supporting=False)
    net.zone("cdn.", "cdn", "edge SVCB 1 . ipv4hint={alt}")
    net["parent"].tamper = signs_on_the_fly if signing else None
    assert net.resolver().ask("www.kid.example").result == "old"


def test_a_leftover_legacy_marker_above_an_opt_out_cut_does_no_harm():
    net = family("co._deleg IDELEG 0 .", "opt-out", kids="kid.co")
    assert net.resolver().ask("www.kid.co.example").result == "old"


def test_a_real_point_is_not_excused_by_a_wildcard_with_its_target():
    net = family("* CNAME svc.op.\nkid._deleg CNAME svc.op.", "nsec")
    net.zone("op.", "operator", "svc IDELEG 1 ns ipv4hint={new}", "nsec")
    net["operator"].tamper = dead
    outcome = net.resolver().ask("www.kid.example")
    assert (outcome.result, outcome.heard_by("old")) == ("SERVFAIL", [])


@pytest.mark.parametrize("signing", [None, "nsec3"])
def test_a_wildcard_that_uses_the_type_code_for_something_else_is_no_delegation(signing):
    net = family("* IDELEG 1 .", signing, supporting=False)
    assert net.resolver().ask("www.kid.example").result == "old"


@pytest.mark.parametrize(
    "point", ["", "hoster._deleg IDELEG 1 x ipv4hint={host}", "x._deleg TXT x"]
)
def test_borrowed_glue_lasts_its_own_ttl_whatever_the_lenders_delegation(point):
    net = Internet()
    net.zone("example.", "parent", point, minimum=2)
    net.zone("hoster.example.", "host")
    net.zone("customer.", "host", ns_names=["host.hoster.example."])

    def forgets_its_address(query, response):
        if query.name == N("host.hoster.example"):
            response.answer = []

    net["host"].tamper = forgets_its_address
    client = net.resolver()
    assert client.ask("www.customer").result == "host"
    net.advance(3)
    assert client.ask("mail.customer").result == "host"


@pytest.fixture(params=[None, *SIGNINGS])
def without_deleg(request):
    """Children and a grandchild are cached, and the denial of `_deleg` has run out."""
    net = family(signing=request.param, kids="kid two")
    net.change("example.", minimum=5)
    net.zone("sub.kid.example.", "deep")
    client = net.resolver()
    for name in "sub.kid.example", "two.example":
        client.ask(name)
    net.advance(6)
    return net, client


def test_one_query_renews_the_absence_of_deleg_for_all_children(without_deleg):
    net, client = without_deleg
    rtype = "IDELEG" if net.zones["example."].signing else "NS"
    outcomes = [client.ask(f"www.{name}.example") for name in ("kid", "two", "sub.kid")]
    assert [outcome.result for outcome in outcomes] == ["old", "old", "deep"]
    heard = [question for outcome in outcomes for question in outcome.heard_by("parent")]
    assert [q for q in heard if not q.endswith(" DS")] == [f"_deleg.example. {rtype}"]


def test_all_delegations_end_when_deleg_appears(without_deleg):
    net, client = without_deleg
    net.change("example.", text=direct("kid") + direct("two"))
    assert client.ask("www.sub.kid.example").heard_by("new")
    assert client.ask("www.two.example").result == "new"


def test_only_an_unsigned_parents_children_outlast_its_silence(without_deleg):
    net, client = without_deleg
    net["parent"].tamper = dead
    expected = "SERVFAIL" if net.zones["example."].signing else "old"
    assert client.ask("www.kid.example").result == expected
    second = client.ask("www.two.example")
    assert second.result == expected and (second.error or second.elapsed < 1)


@pytest.mark.parametrize("host", ["ns.public.", "svcb--t.public."])
@pytest.mark.parametrize("chain", [{}, {"ideleg": False}])
def test_a_stubs_names_never_go_to_the_servers_of_its_ns_records(host, chain):
    net = Internet()
    net.zone("public.", "outside", "ns A {outside}\nsvcb--t A {outside}")
    net.zone("corp.", "inside", ns_names=[host], also_on="outside")
    client = net.resolver(stubs={N("corp"): [net["inside"].address]}, **chain)
    assert client.ask("www.corp").result == "inside"
    net["inside"].tamper = dead
    assert client.ask("mail.corp").result == "SERVFAIL"
    assert not [sent for sent in net.sent if sent.server == "outside"]
