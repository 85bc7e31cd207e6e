import itertools

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import pytest
from hypothesis import given
from twisted.internet.defer import succeed
from twisted.internet.task import Clock

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.wire import rate_limit
from ideleg_twisted.wire.cookies import CookieJar
from ideleg_twisted.wire.exchange import TCP, UDP
from ideleg_twisted.wire.rate_limit import RateLimiter
from tests.support.transfers import make_zone, mutated

RATE = 3
CLIENT = "198.51.100.1"
ZONE = make_zone(
    more="*.wild A 127.0.0.9\n*.alias CNAME ns\nmoved DNAME elsewhere.test.\n"
    "$GENERATE 0-9 host$ A 127.0.0.9\n$GENERATE 0-9 cut$ NS ns"
)


class Limited:
    def __init__(self, slip=2):
        self.clock = Clock()
        jar = CookieJar(bytes(16), self.clock.seconds)
        responder = AuthorityResponder([ZONE], cookies=jar)
        holds = ZONE.content.nodes.__contains__
        self.limiter = RateLimiter(responder, RATE, self.clock.seconds, slip, jar, holds)

    def ask(self, name="www.example.", rtype="TXT", client=CLIENT, transport=UDP, **options):
        packet = dns.message.make_query(name, rtype, **options).to_wire()
        reply = self.limiter.respond(packet, client, transport)
        return reply and dns.message.from_wire(reply)


def fate(reply):
    return "dropped" if reply is None else "slipped" if reply.flags & dns.flags.TC else "sent"


def test_past_the_rate_every_second_reply_slips_and_the_rest_are_dropped():
    server = Limited()
    replies = [server.ask(use_edns=0) for _ in range(7)]
    assert list(map(fate, replies)) == ["sent"] * 3 + ["dropped", "slipped"] * 2
    assert replies[-1].question == replies[0].question
    assert (replies[-1].answer, replies[-1].edns) == ([], 0)
    assert (server.limiter.dropped, server.limiter.slipped) == (2, 2)


@pytest.mark.parametrize(("slip", "expected"), [(0, "dropped"), (1, "slipped")])
def test_slip_can_be_never_or_always(slip, expected):
    server = Limited(slip)
    assert {fate(server.ask()) for _ in range(9)} == {"sent", expected}


def test_the_next_second_starts_afresh():
    server = Limited()
    for _ in range(2):
        assert [fate(server.ask()) for _ in range(9)].count("sent") == RATE
        server.clock.advance(1)


def test_tcp_is_not_limited():
    server = Limited()
    assert all(server.ask(transport=TCP).answer for _ in range(9))


@pytest.mark.parametrize(
    ("pattern", "sent"),
    [
        ("198.51.100.{}", RATE),
        ("::ffff:198.51.100.{}", RATE),
        ("198.51.{}.1", 9),
        ("2001:db8:0:{}::1", RATE),
        ("2001:db8:0:{}00::1", 9),
    ],
)
def test_clients_count_by_network(pattern, sent):
    server = Limited()
    assert [fate(server.ask(client=pattern.format(n))) for n in range(9)].count("sent") == sent


@pytest.mark.parametrize(
    "below",
    ["example.", "child.example.", "wild.example.", "alias.example.", "moved.example.", "test."],
)
def test_made_up_names_count_together(below):
    server = Limited(slip=0)
    names = [f"{'x' * length}.{below}" for length in range(1, 10)]
    assert sum(server.ask(name, "A") is not None for name in names) == RATE


def test_letter_case_and_absent_types_do_not_escape_the_limit():
    server = Limited(slip=0)
    spellings = ["".join(letters) + ".example." for letters in itertools.product("wW", repeat=3)]
    assert sum(server.ask(name) is not None for name in spellings) == RATE
    assert sum(server.ask(rtype=f"TYPE{n}") is not None for n in range(1000, 1009)) == RATE


@pytest.mark.parametrize("pattern", ["host{}.example.", "www.cut{}.example."])
def test_different_names_and_cuts_count_apart(pattern):
    server = Limited()
    assert {fate(server.ask(pattern.format(n), "A")) for n in range(9)} == {"sent"}


def test_a_client_that_slips_learns_a_cookie_which_exempts_it():
    server = Limited(slip=1)
    first = [dns.edns.CookieOption(b"12345678", b"")]
    *_, slipped = [server.ask(options=first) for _ in range(RATE + 1)]
    assert (slipped.rcode(), slipped.answer) == (dns.rcode.BADCOOKIE, [])
    assert all(server.ask(options=list(slipped.options)).answer for _ in range(9))
    assert not server.ask(options=list(slipped.options), client="198.51.100.2").answer


def test_a_reply_that_comes_later_is_limited_too():
    class Later:
        def respond(self, *arguments):
            return succeed(AuthorityResponder([ZONE]).respond(*arguments))

    limiter = RateLimiter(Later(), 1, lambda: 0)
    packet = dns.message.make_query("www.example.", "TXT").to_wire()
    assert [bool(limiter.respond(packet, CLIENT, UDP).result) for _ in range(2)] == [True, False]


def test_the_table_is_bounded(monkeypatch):
    monkeypatch.setattr(rate_limit, "MAX_COUNTERS", 10)
    server = Limited()
    for network in range(50):
        assert server.ask(client=f"198.51.{network}.1").answer
        assert len(server.limiter._counts) <= 10


COOKIE = [dns.edns.CookieOption(bytes(8), bytes(16))]


@given(mutated(dns.message.make_query("a.wild.example.", "A", options=COOKIE, id=1).to_wire()))
def test_whatever_the_query_what_slips_is_hardly_larger(packet):
    limiter = Limited(slip=1).limiter
    *_, reply = [limiter.respond(packet, CLIENT, UDP) for _ in range(RATE + 1)]
    assert reply is None or (reply[6:10] == bytes(4) and len(reply) <= len(packet) + 24)
