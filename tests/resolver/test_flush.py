"""`flush` and `lookup`."""

import json

import dns.message
import pytest

from ideleg_twisted.resolver.responder import ResolverResponder
from ideleg_twisted.service.resolver.commands import commands_for
from tests.support.records import N
from tests.support.simulation import dead, direct, family


@pytest.mark.parametrize("signing", [None, "nsec", "nsec3"])
@pytest.mark.parametrize("supporting", [True, False])
def test_a_new_delegation_is_followed_at_once(signing, supporting):
    net = family("", signing, kids="kid other", supporting=supporting)
    client = net.resolver(aggressive_nsec=True)
    assert client.ask("www.kid.example.").result == client.ask("www.other.example.").result == "old"
    net.change("example.", text=direct("kid"))
    client.resolver.flush(N("kid.example."))
    assert client.ask("www.kid.example.").result == "new"
    assert not client.ask("www.other.example.").sent


@pytest.mark.parametrize("signing", ["nsec", "nsec3"])
def test_no_denial_above_or_around_the_name_outlives_it(signing):
    net = family("", signing)
    client = net.resolver(aggressive_nsec=True)
    assert client.ask("a.b.example.").result == "NXDOMAIN"
    net.change("example.", text="a.b TXT here")
    client.resolver.flush(N("a.b.example."))
    assert client.ask("a.b.example.").result == "here"


def test_failures_and_trust_go():
    net = family("", "nsec", kid_signing="nsec")
    client = net.resolver()
    assert client.ask("www.kid.example.").security == "secure"
    net.change("kid.example.", signing=None)
    assert client.ask("mail.kid.example.").security == "bogus"
    client.resolver.flush(N("kid.example."))
    assert client.ask("mail.kid.example.").security == "insecure"


def test_finished_replies_go():
    net = family()
    client = net.resolver()
    responder = ResolverResponder(client.resolver)
    client.ask("www.kid.example.")
    query = dns.message.make_query("www.kid.example.", "TXT").to_wire()
    assert all(isinstance(responder.respond(query, "127.0.0.1", "udp"), bytes) for _ in range(3))
    client.resolver.flush(N("."))
    assert client.resolver.sizes()["cache_bytes"] == 0
    assert not isinstance(responder.respond(query, "127.0.0.1", "udp"), bytes)


def test_lookup_shows_the_delegation_and_asks_nothing():
    net = family(direct("kid") + "kid._deleg IDELEG 2 alt.kid ipv4hint={alt}", "nsec")
    net["new"].tamper = dead
    client = net.resolver()
    lookup = commands_for(client.resolver)["lookup"].run
    assert lookup(N("www.kid.example.")).data == {"delegation": None}
    client.ask("www.kid.example.")
    net.advance(20)
    sent = len(net.sent)
    outcome = lookup(N("www.kid.example."))
    shown = json.loads(json.dumps(outcome.data))["delegation"]
    assert (shown["zone"], shown["source"], shown["secure"]) == ("kid.example.", "ideleg", True)
    first, second = shown["servers"]
    assert (first["address"], first["round_trip_ms"]) == (net["new"].address, None)
    assert first["health"] != "up"
    assert (second["health"], second["round_trip_ms"]) == ("up", 10)
    assert outcome.lines[0].startswith("kid.example. from ideleg (signed)")
    assert len(net.sent) == sent
