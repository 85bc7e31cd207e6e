"""One zone's trouble stays its own."""

import dns.message
import dns.rcode
import pytest
from twisted.internet.defer import Deferred

from ideleg_twisted.records import types
from ideleg_twisted.resolver.responder import ResolverResponder
from ideleg_twisted.resolver.settings import Limits
from ideleg_twisted.wire import header
from ideleg_twisted.wire.render import render
from tests.support.records import N
from tests.support.simulation import DROP, Internet, dead, family


def with_a_dead_zone(servers="gone", **settings):
    net = family()
    net.zone("dead.", servers)
    client = net.resolver(**settings)
    assert client.ask("www.example").result == "parent"
    assert client.ask("dead", "SOA").result == "SOA"
    for server in servers.split():
        net[server].tamper = dead
    return net, client


def test_a_dead_zone_gets_half_of_the_queries_in_flight():
    net, client = with_a_dead_zone("a b c", limits=Limits(queries_in_flight=20))
    before = len(net.sent)
    for number in range(100):
        client.start(f"n{number}.dead")
    net.advance(3)
    assert len(net.sent) - before == 10
    assert client.ask("www.kid.example").result == "old"


def test_many_zones_on_one_dead_server_get_three_quarters():
    net = family()
    for number in range(30):
        net.zone(f"z{number}.", "gone")
    net["gone"].tamper = dead
    client = net.resolver(limits=Limits(queries_in_flight=20))
    for number in range(30):
        client.start(f"www.z{number}")
        net.advance(0.1)
    assert sum(sent.server == "gone" for sent in net.sent) == 15
    assert client.ask("www.kid.example").result == "old"


def test_a_dead_zone_gets_half_of_the_connections():
    records = "".join(
        f"kid._deleg IDELEG 1 ns.kid alpn=dot ipv4hint=192.0.2.{n}\n" for n in range(12)
    )
    net = family(records + "two._deleg IDELEG 1 ns.two alpn=dot ipv4hint={new}", kids="kid two")
    client = net.resolver(limits=Limits(connections=8))
    for number in range(20):
        client.start(f"n{number}.kid.example")
    net.advance(4)
    assert len({sent.endpoint for sent in net.sent if sent.server is None}) == 4
    assert client.ask("www.two.example").result == "new"


def test_a_dead_zone_leaves_room_for_another_on_its_server():
    net = family()
    net.zone("dead.", "parent")
    client = net.resolver(limits=Limits(queries_in_flight=20))
    client.ask("dead", "SOA")
    net["parent"].tamper = lambda query, response: DROP if query.name.endswith(b"dead\0") else None
    for number in range(100):
        client.start(f"n{number}.dead")
    assert client.ask("www.example").result == "parent"


def test_a_burst_for_a_healthy_zone_waits_its_turn():
    net = family("* TXT any")
    client = net.resolver(limits=Limits(queries_in_flight=20))
    client.ask("example", "SOA")
    net["parent"].delay = 0.5
    burst = [client.start(f"n{number}.example") for number in range(60)]
    assert not any(net.wait(each).error for each in burst)


def test_being_crowded_out_is_not_remembered_as_a_failure():
    net, client = with_a_dead_zone(limits=Limits(queries_in_flight=4))
    for number in range(20):
        client.start(f"n{number}.dead")
    assert "too many queries" in client.ask("www.dead").error.text
    net["gone"].tamper = None
    net.advance(3.5)
    assert client.ask("www.dead").result == "gone"


def test_the_zones_of_one_dead_server_cannot_hold_every_recursion():
    net = family()
    for number in range(10):
        net.zone(f"z{number}.", "gone")
    net["gone"].tamper = dead
    client = net.resolver()
    client.ask("example", "SOA")
    for number in range(10):
        client.start(f"www.z{number}")
    net.advance(2)
    assert not client.resolver.make_room(N("www.z0"), types.A, False, 9)
    assert client.resolver.make_room(N("www.example"), types.A, False, 9)


@pytest.mark.parametrize("names", [1, 500])
def test_a_dead_zone_cannot_hold_every_recursion(names):
    net, client = with_a_dead_zone()
    responder = ResolverResponder(client.resolver, max_recursions=20)

    def ask(name):
        return responder.respond(dns.message.make_query(name, "TXT").to_wire(), "::1", "udp")

    waiting = [ask(f"n{number % names}.dead") for number in range(500)]
    assert sum(isinstance(reply, Deferred) for reply in waiting) == (200 if names == 1 else 20)
    net.advance(0.1)
    healthy = [ask(name) for name in ("mail.example", "www.kid.example", "mail.kid.example")]
    assert [dns.message.from_wire(net.wait(each)).rcode() for each in healthy] == [0, 0, 0]
    assert client.resolver.sizes()["in_flight"] <= 20


def slow_chain(links):
    net = Internet()
    for number in range(links):
        net.zone(
            f"z{number}.",
            "far",
            f"link CNAME {'link' if number < links - 1 else 'www'}.z{min(number + 1, links - 1)}.",
        )
    for server in net.servers.values():
        server.delay = 1.2
    return net, net.resolver()


def test_a_slow_resolution_goes_on_for_the_clients_retry():
    net, client = slow_chain(4)
    first = client.ask("link.z0")
    assert (first.result, first.elapsed < 10) == ("SERVFAIL", True)
    assert "slow to answer" in first.error.text
    net.advance(10)
    retry = client.ask("link.z0")
    assert (retry.result, retry.sent) == ("far", [])


def test_it_ends_after_thirty_seconds_and_the_overrun_is_not_remembered():
    net, client = slow_chain(14)
    start = net.clock.seconds()
    client.ask("link.z0")
    net.advance(21)
    assert client.resolver.sizes()["in_flight"] == 0
    assert 25 < net.sent[-1].time - start <= 30
    assert "far" in [client.ask("link.z0").result for _ in range(3)]


def test_a_dead_zone_is_not_given_more_time():
    _, client = with_a_dead_zone("a b c d e f")
    assert "timed out" in client.ask("www.dead").error.text
    assert client.resolver.sizes()["in_flight"] == 0


@pytest.mark.parametrize("lost", [{0, 1}, {0, 1, 3}])
def test_lost_packets_do_not_brand_a_server_as_lacking_edns(lost):
    net = family(signing="nsec")
    seen = []

    def lossy(query, response):
        seen.append(query.has_edns)
        return DROP if len(seen) - 1 in lost else None

    net["parent"].tamper = lossy
    client = net.resolver()
    for name in "www.example", "mail.example":
        [answer] = client.ask(name, checking_disabled=True).resolution.answer
        assert answer.rtype == types.TXT and answer.signatures
    assert seen.count(False) == 1


@pytest.mark.parametrize("fault", ["garbage", "SERVFAIL"])
def test_one_bad_reply_does_not_brand_a_server_as_lacking_edns(fault):
    net = family(signing="nsec")

    def once(query, response):
        net["parent"].tamper = None
        if fault == "garbage":
            return render(query, response)[: 14 + len(query.question)]
        return b"\0\0" + (header.QR | header.SERVFAIL).to_bytes(2) + bytes(8)

    net["parent"].tamper = once
    client = net.resolver()
    for name in "www.example", "mail.example":
        assert client.ask(name, checking_disabled=True).resolution.answer[0].signatures


def test_a_server_that_drops_every_query_with_edns_is_soon_asked_without():
    net = family()
    net["parent"].tamper = lambda query, response: DROP if query.has_edns else None
    client = net.resolver()
    first, second = client.ask("www.example"), client.ask("mail.example")
    assert (first.result, second.result) == ("parent", "parent")
    assert first.elapsed < 2 and len(second.sent) == 1
