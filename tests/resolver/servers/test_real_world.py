"""Servers as they really are: dead, lame, slow, old, and wrong."""

import pytest

from ideleg_twisted.records import types
from ideleg_twisted.wire import header
from ideleg_twisted.wire.edns import OPT_SIZE, ErrorCode
from ideleg_twisted.wire.header import HEADER
from ideleg_twisted.wire.query import error_reply
from ideleg_twisted.wire.render import render
from tests.support.records import N, rrset
from tests.support.simulation import DROP, Internet, dead, direct, failing, family


def pair(signing=None, servers="one two", text=""):
    net = Internet()
    net.zone("example.", servers, "* TXT wild\n" + text, signing)
    return net


def asked(outcome):
    return [sent.server for sent in outcome.sent if sent.server != "root"]


@pytest.mark.parametrize("rtype", ["HTTPS", "IDELEG", "TYPE4242"])
@pytest.mark.parametrize("fate", [DROP, header.NOTIMP, header.REFUSED])
def test_a_server_that_fails_an_unknown_type_stays_first_choice(rtype, fate):
    net = pair()
    net["two"].delay = 0.2
    net["one"].tamper = failing(fate, only=rtype)
    client = net.resolver()
    for number in range(5):
        assert client.ask(f"n{number}.example", rtype).result == "NODATA"
        net.advance(10)
    assert client.ask("www.example").result == "one"


@pytest.mark.parametrize("signing", [None, "nsec", "nsec3"])
@pytest.mark.parametrize("rcode", [header.NXDOMAIN, header.REFUSED, header.SERVFAIL, DROP])
def test_a_wrong_reply_at_an_intermediate_name_does_not_hide_the_name(signing, rcode):
    net = family("a.b.c TXT found", signing)

    def tamper(query, response):
        if query.name in (N("c.example"), N("b.c.example")):
            response.rcode = rcode
            return DROP if rcode is DROP else None
        return None

    net["parent"].tamper = tamper
    assert net.resolver().ask("a.b.c.example").result == "found"


@pytest.mark.parametrize("target", ["www", "gone", "gone.elsewhere."])
def test_a_cname_at_an_intermediate_name_is_not_followed(target):
    net = family(f"b CNAME {target}\na.b TXT found", kids="deep.b")
    client = net.resolver()
    assert client.ask("a.b.example").result == "found"
    assert client.ask("www.deep.b.example").result == "old"


def test_nxdomain_for_a_name_servers_name_does_not_reach_the_client():
    net = Internet()
    net.zone("hosting.", "host", "good A {web}")
    net.zone("one.", "web", ns_names=["gone.hosting.", "good.hosting."])
    net.zone("none.", "web", ns_names=["gone.hosting."])
    for seed in range(4):
        assert net.resolver(seed).ask("www.one").result == "web"
    outcome = net.resolver().ask("www.none")
    assert outcome.result == "SERVFAIL"
    assert outcome.error.text.startswith("none.:")
    assert "gone.hosting. does not exist" in outcome.error.text


def test_a_name_server_whose_own_zone_is_dead_does_not_hold_up_the_other():
    net = Internet()
    net.zone("down.", "host1")
    net.zone("up.", "host2", "ns A {web}")
    net.zone("example.", "web", ns_names=["ns.down.", "ns.up."])
    net["host1"].tamper = dead
    for seed in range(4):
        outcome = net.resolver(seed).ask("www.example")
        assert (outcome.result, outcome.elapsed < 1.5) == ("web", True)


@pytest.mark.parametrize("signing", [None, "nsec"])
def test_glue_at_the_apex_is_not_the_answer(signing):
    net = Internet(root="example. A {web}")
    net.zone("example.", "web", "@ A 192.0.2.80", signing, ns_names=["example."])
    client = net.resolver()
    client.ask("www.example")
    (answer,) = client.ask("example", "A").resolution.answer
    assert (answer.rdatas, bool(answer.signatures)) == ((bytes([192, 0, 2, 80]),), bool(signing))


def test_stale_glue_for_a_name_in_another_zone_is_looked_up_afresh():
    net = Internet(root="ns.hosting. A {gone}")
    net.zone("hosting.", "host", "ns A {web}")
    net.zone("example.", "web", ns_names=["ns.hosting."])
    net["gone"].tamper = dead
    assert net.resolver().ask("www.example").result == "web"


@pytest.mark.parametrize("count", [1, 2, 13, 30])
@pytest.mark.parametrize("name", ["www.example", "a.b.c.d.example"])
def test_with_all_servers_dead_there_is_servfail_within_ten_seconds(count, name):
    servers = [f"s{number}x" for number in range(count)]
    net = pair(servers=" ".join(servers))
    for server in servers:
        net[server].tamper = dead
    outcome = net.resolver().ask(name)
    assert (outcome.result, outcome.elapsed < 10) == ("SERVFAIL", True)
    assert outcome.error.code == ErrorCode.NO_REACHABLE_AUTHORITY
    assert outcome.error.text.startswith("example.:")
    assert "timed out" in outcome.error.text


def test_with_the_root_dead_there_is_servfail_within_ten_seconds_and_recovery_after():
    net = pair()
    net["root"].tamper = dead
    client = net.resolver()
    outcome = client.ask("www.example")
    assert (outcome.result, outcome.elapsed < 10) == ("SERVFAIL", True)
    net["root"].tamper = None
    assert client.ask("other.example").result == "wild"


def test_the_one_live_server_of_thirteen_is_found():
    servers = [f"s{number}x" for number in range(13)]
    net = pair(servers=" ".join(servers))
    for server in servers[1:]:
        net[server].tamper = dead
    for seed in range(8):
        assert net.resolver(seed).ask("www.example").result == "s0x"


def test_a_lost_packet_is_sent_again():
    net = pair(servers="one")
    fates = [DROP, DROP]
    net["one"].tamper = lambda query, response: fates.pop() if fates else None
    assert net.resolver().ask("www.example").result == "one"


def test_a_very_slow_server_is_waited_for():
    net = pair("nsec", servers="one")
    net["one"].delay = 3
    assert net.resolver().ask("www.example").result == "one"


def test_the_faster_server_gets_nearly_all_queries():
    net = pair()
    net["one"].delay = 0.08
    client = net.resolver()
    servers = [asked(client.ask(f"n{number}.example"))[-1] for number in range(400)]
    assert servers[200:].count("two") > 190


def test_a_dead_server_is_avoided_and_later_tried_again():
    net = pair()
    net["two"].delay = 0.09
    net["one"].tamper = dead
    client = net.resolver()
    outcomes = [client.ask(f"n{number}.example") for number in range(60)]
    assert sum("one" in asked(outcome) for outcome in outcomes) <= 3
    net["one"].tamper, net["two"].tamper = None, dead
    assert client.ask("www.example").result == "one"


def upward_referral(query, response):
    response.rcode, response.flags, response.answer = 0, 0, []
    response.authority = [rrset(".", "NS", "root.ns.")]


def referral_to_itself(query, response):
    upward_referral(query, response)
    response.authority = [rrset("example.", "NS", "one.example.")]


def sideways_referral(query, response):
    upward_referral(query, response)
    response.authority = [rrset("elsewhere.example.", "NS", "one.example.")]


def from_a_cache(query, response):
    response.flags = header.RA


def garbage(query, response):
    return render(query, response)[:-3]


LAMENESS = [
    failing(header.REFUSED),
    failing(header.SERVFAIL),
    failing(header.NOERROR),
    upward_referral,
    referral_to_itself,
    sideways_referral,
    from_a_cache,
    garbage,
]


@pytest.mark.parametrize("tamper", LAMENESS)
def test_a_lame_server_gives_way_at_once(tamper):
    net = pair()
    net["one"].tamper = tamper
    for seed in range(4):
        outcome = net.resolver(seed).ask("www.example")
        assert (outcome.result, outcome.elapsed < 0.2) == ("two", True)


def test_a_zone_served_only_by_a_resolver_is_asked_to_recurse():
    net = pair(servers="one")

    def resolver(query, response):
        if not query.flags & header.RD:
            upward_referral(query, response)
        response.flags = header.RA

    net["one"].tamper = resolver
    assert net.resolver().ask("www.example").result == "one"


@pytest.mark.parametrize("rcode", [header.FORMERR, header.NOTIMP, header.SERVFAIL, DROP])
def test_a_server_without_edns_is_asked_without_and_remembered(rcode):
    net = pair(servers="one")

    def old(query, response):
        if query.has_edns:
            return DROP if rcode is DROP else HEADER.pack(0, header.QR | rcode, 0, 0, 0, 0)
        return None

    net["one"].tamper = old
    client = net.resolver()
    assert client.ask("www.example").result == "one"
    assert asked(client.ask("mail.example")) == ["one"]


def test_lost_packets_do_not_leave_a_signed_zone_marked_as_without_edns():
    net = pair("nsec", servers="one")
    fates = [DROP, DROP]
    net["one"].tamper = lambda query, response: fates.pop() if fates else None
    assert net.resolver().ask("www.example").security == "secure"


def test_with_no_ipv6_route_ipv4_is_used_without_delay():
    net = pair(servers="a6 b6 c6 four")
    net.has_ipv6 = False
    for seed in range(4):
        outcome = net.resolver(seed).ask("www.example")
        assert (outcome.result, outcome.elapsed < 0.1) == ("four", True)


def test_a_cname_at_an_apex_does_not_hide_the_records_beside_it():
    net = pair(servers="one")

    def tamper(query, response):
        if (query.name, query.rtype) == (N("example"), types.A):
            response.answer, response.authority = [rrset("example", "CNAME", "www.example.")], []

    net["one"].tamper = tamper
    client = net.resolver()
    assert client.ask("example", "A").resolution.answer[0].rtype == types.CNAME
    assert [r.rtype for r in client.ask("example", "NS").resolution.answer] == [types.NS]


def test_servers_that_all_drop_an_intermediate_name_leave_time_for_the_whole():
    net = pair(servers="a b c d", text="x.y TXT found")
    for server in "abcd":
        net[server].tamper = lambda query, _: DROP if query.name == N("y.example") else None
    assert net.resolver().ask("x.y.example").result == "found"


@pytest.mark.parametrize("own_view", ["ns A {gone}", "ns TXT no-address", ""])
def test_glue_stands_in_when_a_name_servers_own_zone_is_wrong_about_it(own_view):
    net = Internet(root="ns.hosting. A {web}")
    net.zone("hosting.", "web", own_view, ns_names=["ns.hosting."])
    net.zone("tld.", "registry")
    net.zone("example.tld.", "web", ns_names=["ns.hosting."])
    net["gone"].tamper = failing(header.SERVFAIL)
    assert net.resolver().ask("www.example.tld").result == "web"


@pytest.mark.parametrize("host", ["spare.kid.example.", "spare.example."])
@pytest.mark.parametrize(("point", "later"), [("", "alt"), (direct("kid", "old"), "SERVFAIL")])
def test_a_server_that_only_the_child_names_is_a_last_resort_without_ideleg(host, point, later):
    net = family(point + "spare A {alt}")

    def name_another(query, response):
        response.authority = [rrset("kid.example.", "NS", host)]
        response.additional = [rrset(host, "A", net["alt"].address)]

    net["old"].tamper = name_another
    net["old"].delay = 0.2
    client = net.resolver()
    assert [client.ask(name).result for name in ("www.kid.example", "kid.example")] == ["old"] * 2
    net["old"].tamper = dead
    assert client.ask("mail.kid.example").result == later


@pytest.mark.parametrize(
    ("flags", "authority"), [(0, ""), (0, "SOA"), (header.AA, "SOA"), (header.AA, "SOA NS")]
)
def test_a_load_balancers_sloppy_nodata_counts_if_no_server_knows_better(flags, authority):
    net = pair(text="www AAAA 2001:db8::80\nmail AAAA 2001:db8::25")
    records = {"SOA": "ns. admin. 1 2 3 4 5", "NS": "ns."}

    def sloppy(query, response):
        response.flags, response.answer = flags, []
        response.authority = [rrset(".", rtype, records[rtype]) for rtype in authority.split()]

    net["one"].tamper = net["two"].tamper = sloppy
    assert net.resolver().ask("www.example", "AAAA").result == "NODATA"
    if not flags:
        net["two"].tamper = None
        assert {net.resolver(n).ask("www.example", "AAAA").result for n in range(4)} == {"AAAA"}


def test_an_ipv6_route_that_loses_everything_soon_costs_nothing():
    net = Internet()
    for number in range(12):
        net.zone(f"z{number}.", f"s{number}-4 s{number}-6 t{number}-6")
        net[f"s{number}-6"].tamper = net[f"t{number}-6"].tamper = dead
    client = net.resolver()
    outcomes = [client.ask(f"www.z{number}") for number in range(12)]
    assert not any(outcome.error for outcome in outcomes)
    assert sum(outcome.elapsed for outcome in outcomes) < 1.5


@pytest.mark.parametrize("parallel", [False, True])
def test_a_cold_chain_of_aliases_through_content_networks_fits_the_budget(parallel):
    """Each link is in a subzone, and has name servers whose own zone has no glue either."""
    net = Internet()
    for tld in "com", "net", "org":
        net.zone(f"{tld}.", tld, signing="opt-out")
    for n in range(7):
        net.zone(f"base{n}.com.", "base", "ns.pool A {dns}")
        net.zone(f"dns{n}.org.", "dns", "ns.pool A {cdn}", ns_names=[f"ns.pool.base{n}.com."])
        net.zone(f"cdn{n}.net.", "cdn", ns_names=[f"ns.pool.dns{n}.org."])
        data = f"CNAME a.b.edge.cdn{n + 1}.net." if n < 6 else "TXT found"
        net.zone(f"edge.cdn{n}.net.", "edge", f"a.b {data}")
    for server in net.servers.values():
        server.supporting = False
    assert net.resolver(parallel=parallel).ask("a.b.edge.cdn0.net").result == "found"


@pytest.mark.parametrize("length", [-OPT_SIZE, None], ids=["OPT counted and cut off", "OPT echoed"])
def test_formerr_made_from_the_query_itself_also_means_no_edns(length):
    net = pair(servers="one")

    def echo(query, response):
        return error_reply(query, header.FORMERR)[:length] if query.has_edns else None

    net["one"].tamper = echo
    assert net.resolver().ask("www.example").result == "one"


def test_a_lost_packet_does_not_count_against_a_server_that_has_replied_since():
    net = pair(servers="one")
    client = net.resolver()
    client.ask("example")
    lost = set()

    def lose_the_first(query, response):
        is_first = query.name not in lost
        lost.add(query.name)
        return DROP if is_first else None

    net["one"].tamper = lose_the_first
    assert client.ask("www.example").result == "one"
    net.advance(4)
    assert client.ask("mail.example").result == "one"
