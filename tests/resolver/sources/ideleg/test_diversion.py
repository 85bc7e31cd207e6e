"""Someone on the path rewrites a signed parent's replies, to draw a child's queries to `alt`."""

import pytest

from ideleg_twisted.records import names, types
from ideleg_twisted.wire import header
from tests.support.records import N, rrset
from tests.support.simulation import SIGNINGS, direct, family

DELEG = N("_deleg.example")

pytestmark = [
    pytest.mark.parametrize("signing", SIGNINGS),
    pytest.mark.parametrize("kid_signing", [None, "nsec"]),
    pytest.mark.parametrize("parallel", [False, True]),
]


@pytest.fixture
def net(signing, kid_signing):
    text = direct("kid") + "*._deleg IDELEG 0 ."
    return family(text, signing, kids="kid bare", kid_signing=kid_signing)


def is_referral(response):
    return not response.flags & header.AA


def redirect(net, response, cut="kid.example"):
    kept = [found for found in response.authority if found.rtype != types.NS]
    response.authority = [rrset(cut, "NS", f"evil.{cut}."), *kept]
    response.additional = [rrset(f"evil.{cut}", "A", net["alt"].address)]


def remove_ideleg(response):
    response.authority = [found for found in response.authority if found.rtype != types.IDELEG]


@pytest.mark.parametrize("removes_ideleg", [False, True])
def test_altered_ns_and_glue_divert_a_legacy_resolver_only(net, parallel, removes_ideleg):
    def tamper(query, response):
        if is_referral(response):
            redirect(net, response)
            if removes_ideleg:
                remove_ideleg(response)

    net["parent"].tamper = tamper
    assert net.resolver(ideleg=False).ask("www.kid.example").result == "alt"
    outcome = net.resolver(parallel=parallel).ask("www.kid.example")
    assert (outcome.result, outcome.heard_by("alt")) == ("new", [])


def deny(net, query, response):
    response.rcode, response.answer = header.NXDOMAIN, []


def forge_unsigned(net, query, response):
    response.answer = [rrset("kid._deleg.example", "IDELEG", f"1 x. ipv4hint={net['alt'].address}")]


def refer_away(net, query, response):
    response.flags, response.answer = 0, []
    redirect(net, response, "_deleg.example")


def replay_wildcard(net, query, response):
    zone = net["parent"].responders[True].zones[N("example")].content
    response.answer = [zone.get(names.WILDCARD + DELEG, types.IDELEG)._replace(name=query.name)]


@pytest.mark.parametrize("attack", [deny, forge_unsigned, refer_away, replay_wildcard])
@pytest.mark.parametrize("checking_disabled", [False, True])
def test_forging_the_deleg_answer_too_gives_servfail(net, parallel, attack, checking_disabled):
    def tamper(query, response):
        if query.rtype == types.IDELEG:
            zone = net["parent"].responders[True].zones[N("example")].content
            # Every genuine proof that the zone has is at the forger's disposal.
            response.authority = [r for r in zone.rrsets() if r.rtype in (6, 47, 50)]
            attack(net, query, response)
        elif is_referral(response):
            redirect(net, response)
            remove_ideleg(response)

    net["parent"].tamper = tamper
    client = net.resolver(parallel=parallel)
    outcome = client.ask("www.kid.example", checking_disabled=checking_disabled)
    assert (outcome.result, outcome.security, outcome.heard_by("alt")) == ("SERVFAIL", "bogus", [])


@pytest.mark.parametrize("with_proofs", [False, True])
def test_a_forged_cut_one_label_further_down_does_not_get_around_it(net, parallel, with_proofs):
    def tamper(query, response):
        if is_referral(response):
            redirect(net, response, "www.kid.example")
            remove_ideleg(response)
            if not with_proofs:
                del response.authority[1:]

    net["parent"].tamper = tamper
    legacy = net.resolver(ideleg=False, qname_minimisation=False)
    assert legacy.ask("www.kid.example").heard_by("alt")
    outcome = net.resolver(parallel=parallel, qname_minimisation=False).ask("www.kid.example")
    assert outcome.result in ("SERVFAIL", "new")
    assert not outcome.heard_by("alt")
