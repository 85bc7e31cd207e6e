"""What a DNS client sees of the resolver."""

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import dns.rdatatype
import pytest
from twisted.internet.defer import Deferred

from ideleg_twisted.resolver.responder import ResolverResponder
from ideleg_twisted.wire.access import AddressSet
from tests.support.simulation import dead, family, stripping


class Service:
    def __init__(self, text="", settings=None, **options):
        self.net = family(text, "nsec")
        self.resolver = self.net.resolver(**settings or {}).resolver
        self.responder = ResolverResponder(self.resolver, **options)

    def ask(self, name, rtype="TXT", flags="RD", client="127.0.0.1", transport="udp", **options):
        options = {"use_edns": 0, **options}
        query = dns.message.make_query(name, rtype, flags=dns.flags.from_text(flags), **options)
        wire = self.responder.respond(query.to_wire(), client, transport)
        reply = dns.message.from_wire(self.net.wait(wire) if isinstance(wire, Deferred) else wire)
        assert query.is_response(reply)
        assert reply.question[0].name.labels == query.question[0].name.labels
        return reply


def kinds(section):
    return [dns.rdatatype.to_text(rrset.rdtype) for rrset in section]


@pytest.mark.parametrize(
    ("name", "flags", "do", "expected"),
    [
        ("www.example", "RD", False, "QR RD RA"),
        ("www.example", "RD AD", False, "QR RD RA AD"),
        ("wWw.eXample", "RD", True, "QR RD RA AD"),
        ("www.example", "RD CD", True, "QR RD RA CD"),
        ("www.kid.example", "RD AD", True, "QR RD RA"),
    ],
)
def test_flags_are_the_same_fresh_from_the_cache_and_from_kept_bytes(name, flags, do, expected):
    service = Service()
    for _ in range(3):
        reply = service.ask(name, flags=flags, want_dnssec=do)
        assert dns.flags.to_text(reply.flags) == expected
        assert bool(reply.ednsflags & dns.flags.DO) == do


def test_dnssec_records_go_only_to_clients_that_set_do():
    service = Service()
    assert kinds(service.ask("gone.example").authority) == ["SOA"]
    assert {*kinds(service.ask("gone.example", want_dnssec=True).authority)} == {
        "SOA",
        "NSEC",
        "RRSIG",
    }
    assert kinds(service.ask("www.example").answer) == ["TXT"]
    assert kinds(service.ask("www.example", "NSEC").answer) == ["NSEC"]


@pytest.mark.parametrize("name", ["www.example", ".".join(["x" * 60] * 4) + ".example"])
def test_servfail_says_why_even_in_512_octets(name):
    service = Service("* TXT wild")
    service.net["parent"].tamper = stripping("TXT")
    for _ in range(2):
        reply = service.ask(name, payload=512)
        (error,) = reply.extended_errors()
        assert (reply.rcode(), error.code) == (dns.rcode.SERVFAIL, dns.edns.EDECode.RRSIGS_MISSING)
        assert error.text.startswith("example.: ")


def test_ttls_in_kept_bytes_count_down_and_never_exceed_what_is_left():
    service = Service("alias 500 CNAME brief\nbrief 100 TXT x")
    service.ask("alias.example")
    queries = len(service.net.sent)
    for elapsed in range(0, 98, 7):
        alias, brief = service.ask("alias.example").answer
        assert 99 - elapsed <= brief.ttl <= 100 - elapsed
        assert alias.ttl == brief.ttl + 400
        service.net.advance(7)
    assert len(service.net.sent) == queries
    service.net.advance(3)
    assert service.ask("alias.example").answer[1].ttl == 100


def test_prefetch_works_behind_kept_bytes():
    service = Service("brief 100 TXT x", {"prefetch": True})
    for _ in range(250):
        service.ask("brief.example")
        service.net.advance(1)
    assert service.resolver.statistics.cache_misses == 1


def test_a_large_answer_is_truncated_over_udp_only():
    service = Service("".join(f"big TXT {n}{'x' * 200}\n" for n in range(10)))
    for _ in range(3):
        assert service.ask("big.example").flags & dns.flags.TC
        assert len(service.ask("big.example", transport="tcp").answer[0]) == 10


def test_only_loopback_is_served_by_default_cached_or_not():
    service = Service()
    for _ in range(3):
        assert service.ask("www.example", client="::1").answer
        assert service.ask("www.example", client="192.0.2.1").rcode() == dns.rcode.REFUSED


def test_allow_replaces_the_default():
    service = Service(allow=AddressSet(["192.0.2.0/24"]))
    assert service.ask("www.example", client="::ffff:192.0.2.1").answer
    assert service.ask("www.example").rcode() == dns.rcode.REFUSED


@pytest.mark.parametrize(
    ("options", "rcode"),
    [
        ({"flags": ""}, "REFUSED"),
        ({"rdclass": "CH"}, "REFUSED"),
        ({"rtype": "AXFR"}, "REFUSED"),
        ({"rtype": "MAILA"}, "NOTIMP"),
        ({"use_edns": 1}, "BADVERS"),
    ],
)
def test_what_cannot_be_resolved_is_refused_without_a_query(options, rcode):
    service = Service()
    assert dns.rcode.to_text(service.ask("example", **options).rcode()) == rcode
    assert not service.net.sent


def test_past_the_limit_of_recursions_new_ones_fail_at_once_and_the_cache_still_answers():
    service = Service(max_recursions=3)
    service.ask("www.example")
    service.net["parent"].tamper = dead
    for number in range(3):
        query = dns.message.make_query(f"n{number}.example", "A").to_wire()
        service.responder.respond(query, "127.0.0.1", "udp")
    began = service.net.clock.seconds()
    assert "busy" in service.ask("mail.example").extended_errors()[0].text
    assert service.ask("www.example").answer
    assert service.net.clock.seconds() == began
    service.net.advance(10)
    service.net["parent"].tamper = None
    assert service.ask("mail.example").answer


def test_setting_the_clock_back_does_not_freeze_kept_bytes():
    service = Service("brief 100 TXT x")
    for _ in range(3):
        service.ask("brief.example")
    service.net.clock.rightNow -= 1000
    service.ask("brief.example")
    service.net.advance(50)
    assert service.ask("brief.example").answer[0].ttl in (49, 50)


@pytest.mark.parametrize("do", [False, True])
@pytest.mark.parametrize(("rtype", "prefix"), [("A", "192.0.2."), ("AAAA", "2001:db8::")])
def test_addresses_rotate_in_kept_bytes(rtype, prefix, do):
    pool = [f"{prefix}{number}" for number in range(1, 5)]
    service = Service("to CNAME pool\n" + "".join(f"pool {rtype} {each}\n" for each in pool))
    orders = []
    for _ in range(8):
        answer = service.ask("to.example", rtype, want_dnssec=do).answer
        [found] = [rrset for rrset in answer if kinds([rrset]) == [rtype]]
        orders.append([record.address for record in found])
    assert all(sorted(order) == pool for order in orders)
    assert sorted(order[0] for order in orders[-4:]) == pool
