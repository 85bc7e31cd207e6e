"""When the resolver asks for a delegation point, and what it remembers (draft §4.1 to §6)."""

import pytest

from ideleg_twisted.records import types
from ideleg_twisted.wire import header
from tests.support.records import N
from tests.support.simulation import DROP, SIGNINGS, Internet, dead, direct, failing, family

PRESENCE = "_deleg.example. NS"
EVERY_SIGNING = pytest.mark.parametrize("signing", [None, *SIGNINGS])


def deleg(kid):
    return f"{kid}._deleg.example. IDELEG"


def visit(client, kid, host="www"):
    outcome = client.ask(f"{host}.{kid}.example")
    return outcome.result, outcome.extra


def row_4(kid, signing):
    return {deleg(kid)} if signing else {deleg(kid), PRESENCE}


@EVERY_SIGNING
def test_row_1_a_supporting_server_needs_no_extra_query(signing):
    client = family(direct("kid"), signing, kids="kid bare").resolver()
    assert visit(client, "kid") == ("new", set())
    assert visit(client, "bare") == ("old", set())


@EVERY_SIGNING
def test_rows_4_and_2_a_zone_without_deleg_is_asked_once(signing):
    client = family("", signing, kids="kid two", supporting=False, kid_signing="nsec").resolver()
    assert visit(client, "kid") == ("old", row_4("kid", signing))
    assert visit(client, "two") == ("old", set())


@EVERY_SIGNING
def test_rows_4_and_3_a_zone_with_deleg_is_asked_for_each_cut(signing):
    net = family(direct("kid"), signing, kids="kid bare", supporting=False, kid_signing="nsec")
    client = net.resolver()
    assert visit(client, "bare") == ("old", row_4("bare", signing))
    assert visit(client, "kid") == ("new", {deleg("kid")})
    assert visit(client, "kid", "mail") == ("new", set())


@pytest.mark.parametrize("signing", SIGNINGS)
def test_a_wildcard_at_the_apex_does_not_pass_for_deleg(signing):
    net = family("* TXT wild", signing, kids="kid two", supporting=False, kid_signing="nsec")
    client = net.resolver()
    assert visit(client, "kid") == ("old", {deleg("kid")})
    assert visit(client, "two") == ("old", set())


def test_only_a_referral_starts_it_and_a_point_without_ns_delegates_nothing():
    client = family(direct("nocut"), supporting=False).resolver()
    assert client.ask("www.example").extra == set()
    assert visit(client, "nocut") == ("NXDOMAIN", set())


def test_support_lasts_as_long_as_the_longest_ttl_seen():
    net = family(direct("kid", ttl=100) + direct("brief", ttl=5), kids="kid brief bare late")
    client = net.resolver()
    visit(client, "kid")
    visit(client, "brief")
    net.advance(90)
    assert visit(client, "bare") == ("old", set())
    net.advance(20)
    assert visit(client, "late") == ("old", row_4("late", None))


def test_support_belongs_to_the_server_whatever_the_zone():
    net = family(direct("kid"))
    net.zone("other.", "parent")
    net.zone("kid.other.", "old")
    client = net.resolver()
    visit(client, "kid")
    assert client.ask("www.kid.other").extra == set()
    assert client.resolver.sizes()["supporting_servers"] == 2  # with the root


@pytest.mark.parametrize("signing", SIGNINGS)
def test_a_supporting_server_that_leaves_the_part_out_is_asked(signing):
    net = family(direct("kid") + direct("two"), signing, kids="kid two")
    client = net.resolver()
    visit(client, "kid")
    net["parent"].supporting = False
    assert visit(client, "two") == ("new", {deleg("two")})
    assert client.resolver.statistics.queries["deleg-omitted"] == 1


@EVERY_SIGNING
def test_a_legacy_delegation_ends_with_the_denial_that_chose_it(signing):
    net = family("", signing, kids="bare kid", supporting=False)
    net.change("example.", ttl=60)
    client = net.resolver()
    visit(client, "bare")
    net.advance(30)
    assert visit(client, "kid") == ("old", set())
    net.change("example.", text=direct("kid"))
    net.advance(31)
    assert visit(client, "kid", "mail")[0] == "new"


def test_a_positive_answer_outranks_nxdomain_for_deleg():
    net = family(direct("kid") + direct("two"), kids="kid two", supporting=False)

    def broken(query, response):
        if query.name == N("_deleg.example"):
            response.rcode = header.NXDOMAIN

    net["parent"].tamper = broken
    client = net.resolver()
    assert [visit(client, kid)[0] for kid in ("kid", "two")] == ["new", "new"]


@EVERY_SIGNING
@pytest.mark.parametrize("deleg_signing", [None, "nsec"])
def test_deleg_delegated_away_means_legacy(signing, deleg_signing):
    net = family("", signing, kids="kid two", kid_signing="nsec")
    net.zone("_deleg.example.", "away", "kid IDELEG 1 ns ipv4hint={new}", deleg_signing)
    client = net.resolver()
    assert visit(client, "kid")[0] == "old"
    assert visit(client, "two") == ("old", set())


@pytest.mark.parametrize("signing", SIGNINGS)
def test_deleg_as_another_zone_on_the_same_server_means_legacy(signing):
    net = family("", signing, kid_signing="nsec", supporting=False)
    net.zone("_deleg.example.", "parent", "kid IDELEG 1 ns ipv4hint={new}")
    assert visit(net.resolver(), "kid")[0] == "old"


FATES = [DROP, header.REFUSED, header.FORMERR, header.NOTIMP, header.SERVFAIL]


@pytest.mark.parametrize("fate", FATES)
def test_an_unsigned_parent_that_cannot_answer_costs_two_seconds_once(fate):
    net = family(direct("kid") + direct("two"), kids="kid two", supporting=False)
    net["parent"].tamper = failing(fate, only="IDELEG")
    client = net.resolver()
    client.ask("www.example")
    outcome = client.ask("www.kid.example")
    assert (outcome.result, outcome.elapsed <= 2) == ("old", True)
    assert visit(client, "two") == ("old", set())
    net["parent"].tamper = None
    net.advance(31)
    assert visit(client, "kid", "mail")[0] == "new"


@pytest.mark.parametrize("fate", FATES)
def test_a_signed_parent_that_cannot_answer_is_servfail(fate):
    net = family(direct("kid"), "nsec", supporting=False, kid_signing="nsec")
    net["parent"].tamper = failing(fate, only="IDELEG")
    outcome = net.resolver().ask("www.kid.example")
    assert (outcome.result, outcome.heard_by("old")) == ("SERVFAIL", [])
    assert "kid._deleg.example. IDELEG" in outcome.error.text


@EVERY_SIGNING
@pytest.mark.parametrize("minimise", [True, False])
def test_a_cut_several_labels_down_has_its_own_point(signing, minimise):
    text = direct("uni.ac") + "ac._deleg CNAME other\nother IDELEG 1 ns ipv4hint={alt}"
    net = family(text, signing, kids="uni.ac", supporting=False)
    assert visit(net.resolver(qname_minimisation=minimise), "uni.ac") == (
        "new",
        row_4("uni.ac", signing),
    )


@EVERY_SIGNING
@pytest.mark.parametrize("middle", [None, "nsec"])
@pytest.mark.parametrize("supporting", [True, False])
@pytest.mark.parametrize("minimise", [True, False])
def test_a_referral_from_a_deeper_zone_on_the_same_server(signing, middle, supporting, minimise):
    """The point is in the zone that holds the cut, not in the one that we thought we asked."""
    net = family("", signing, kids="kid.co", supporting=supporting)
    net.zone("co.example.", "parent", "@ A 192.0.2.1\n" + direct("kid"), middle)
    assert visit(net.resolver(qname_minimisation=minimise), "kid.co")[0] == "new"


@pytest.mark.parametrize(("octets", "server"), [(248, "new"), (249, "old")])
def test_a_cut_whose_point_would_be_too_long_is_legacy(octets, server):
    kid = ".".join(["a" * (octets - 202), "b" * 63, "c" * 63, "d" * 63])
    net = family("*._deleg IDELEG 1 ns ipv4hint={new}", "nsec", kids=kid)
    assert net.resolver().ask(f"{kid}.example").result == server


def test_as_a_legacy_resolver_it_follows_ns_and_sends_nothing_extra():
    outcome = family(direct("kid"), "nsec").resolver(ideleg=False).ask("www.kid.example")
    assert outcome.result == "old"
    assert not any("_deleg" in sent.name for sent in outcome.sent)


class TestParallel:
    @EVERY_SIGNING
    def test_it_saves_a_round_trip(self, signing):
        net = family(direct("kid"), signing, supporting=False)
        net["parent"].delay = 0.1
        elapsed = []
        for parallel in False, True:
            client = net.resolver(parallel=parallel)
            client.ask("example")
            outcome = client.ask("www.kid.example")
            assert outcome.result == "new"
            assert outcome.heard_by("parent").count(deleg("kid")) == 1
            elapsed.append(outcome.elapsed)
        assert elapsed[0] - elapsed[1] == pytest.approx(0.1, abs=0.001)

    @EVERY_SIGNING
    def test_it_stops_once_deleg_is_known_to_be_absent(self, signing):
        net = family("", signing, supporting=False)
        client = net.resolver(parallel=True)
        assert deleg("www") in client.ask("www.example").extra
        net.advance(1)
        assert client.ask("mail.example").extra == set()

    def test_it_stops_once_the_server_is_known_to_support(self):
        client = family(direct("kid"), kids="kid two").resolver(parallel=True)
        visit(client, "kid")
        assert deleg("two") not in visit(client, "two")[1]


class TestPriming:
    @staticmethod
    def roots():
        net = Internet()
        net.zone(".", "root", "_deleg IDELEG 1 b.ns. ipv4hint={second}", "nsec", also_on="second")
        return net

    def test_ideleg_at_the_apex_names_the_servers(self):
        assert self.roots().resolver().ask("www.").result == "second"

    @pytest.mark.parametrize("fate", [DROP, header.REFUSED])
    def test_if_it_fails_the_hints_stay(self, fate):
        net = self.roots()
        net["root"].tamper = failing(fate, only="IDELEG")
        assert net.resolver().ask("www.").result == "root"

    def test_a_forged_record_is_not_followed(self):
        net = self.roots()

        def forge(query, response):
            if query.rtype == types.IDELEG:
                response.answer[0] = response.answer[0]._replace(signatures=())

        net["root"].tamper = forge
        assert net.resolver().ask("www.").result == "root"

    @EVERY_SIGNING
    def test_its_answer_registers_presence(self, signing):
        net = family("", signing, supporting=False)
        client = net.resolver(stubs={N("example"): [net["parent"].address]})
        assert visit(client, "kid") == ("old", {"_deleg.example. IDELEG"})


@pytest.mark.parametrize("test_is_late", [False, True])
def test_presence_lasts_as_the_test_says_though_the_record_is_brief(test_is_late):
    net = family(direct("kid", ttl=2), kids="kid two", supporting=False)
    parent = net["parent"]

    def pace(query, response):
        parent.delay = 0.1 if (query.rtype == types.NS) == test_is_late else 0.01

    parent.tamper = pace
    client = net.resolver()
    assert visit(client, "kid") == ("new", {deleg("kid"), PRESENCE})
    net.advance(10)
    assert visit(client, "two") == ("old", {deleg("two")})


@pytest.mark.parametrize("signing", [None, "nsec", "opt-out"])
@pytest.mark.parametrize("supporting", [False, True])
@pytest.mark.parametrize("target", ["www.kid", "www.balancer."])
def test_a_wildcard_cname_at_the_apex_does_not_break_the_children(signing, supporting, target):
    net = family(f"* CNAME {target}", signing, supporting=supporting)
    net.zone("balancer.", "balancer")
    net["balancer"].tamper = dead
    outcome = net.resolver().ask("www.kid.example")
    assert (outcome.result, outcome.elapsed < 2.5) == ("old", True)


def test_a_broken_cname_at_a_point_is_not_taken_for_the_wildcards():
    net = family("* CNAME www\nkid._deleg CNAME www.kid")
    assert net.resolver().ask("www.kid.example").result == "SERVFAIL"
